"""Which steps are taken. Each method walks particles and hands their samples on."""
