# conda env create -f environment.yml && conda activate pollctl
name: pollctl
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - fenics-dolfinx>=0.9,<0.12
  - petsc=*=*real*
  - mpich
  - c-compiler
  - h5py
  - jinja2
  - matplotlib-base>=3.8
  - meshio
  - pillow
  - psutil
  - pydantic>=2.7
  - pyproj
  - python-gmsh
  - pyvista
  - scipy
  - shapely>=2
  - threadpoolctl
  - tomli-w
  - typer>=0.15
  - xarray
  - pip
  - pip:
      - --editable .[demos]
