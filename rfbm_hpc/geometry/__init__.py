"""What a shape must give, vectors, and volumes by quadrature."""
