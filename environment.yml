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
  - matplotlib-base>=3.8.2
  - meshio
  - netcdf4
  - pillow
  - psutil
  - pydantic>=2.10
  - pyogrio
  - pyproj
  - python-calamine
  - python-gmsh
  - pyvista
  - rasterio
  - scipy
  - shapely>=2
  - threadpoolctl
  - tomli-w
  - typer>=0.16
  - xarray
  - pip
  - pip:
      - --editable .[demos]
