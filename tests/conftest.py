import gc
import os

from hypothesis import HealthCheck, settings

gc.set_threshold(50_000)  # as the command does
os.environ.setdefault("RFBM_HPC_COMPILERS", "0")  # The tests leave no core idle.

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
