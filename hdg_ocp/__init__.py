"""Optimal control of convection-diffusion equations by HDG, on FEniCSx."""

from mpi4py import MPI  # noqa: F401
