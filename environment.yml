# `make` creates .conda from this. By hand: conda env create --file environment.yml
name: hdg-ocp
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - fenics-dolfinx=0.11.*
  - petsc=*=real*
  - mpich
  - petsc4py
  - mpi4py
  - fenics-ufl
  - numpy
  - scipy
  - h5py
  - matplotlib-base>=3.8
  - meshio>=5.3.5,<6
  # For `make test`.
  - pytest
  - pytest-xdist
  - hypothesis
  - vtk-base
  - make
  - pip
  - pip:
      - --editable .
