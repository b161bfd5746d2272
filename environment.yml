# MPICH and a parallel h5py from conda-forge. `pip install .` adds the rest: see docs/guides/cluster.md.
name: rfbm
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.15 # pyFFTW has no wheel for 3.15
  - h5py>=3.12=mpi_mpich*
  - mpi4py>=4.1
  - numba>=0.60,<0.69 # here, so that the solver picks a Python and a NumPy that it supports
  - pip
