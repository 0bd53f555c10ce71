# conda env create -f environment.yml && conda activate eit3d && pip install --no-deps .
name: eit3d
channels: [conda-forge, nodefaults]
dependencies:
  - python>=3.12
  - pip
  - fenics-dolfinx>=0.9,<0.12
  - petsc=*=*real*
  - slepc4py
  - python-gmsh>=4.13,<5
  - charset-normalizer>=3.4
  - contourpy>=1.2
  - h5py>=3.11
  - jinja2>=3.1
  - lazy-loader>=0.4
  - matplotlib-base>=3.9
  - mpi4py>=4
  - numpy>=2.2
  - pillow>=10
  - pydantic>=2.10
  - pyvista>=0.45
  - rich>=13
  - scipy>=1.15
  - threadpoolctl>=3.5
  - vtk>=9.4
