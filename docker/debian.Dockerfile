# Debian's own DOLFINx, with Open MPI and hypre, and without this package: see `make test-debian`.
ARG BASE=debian:sid
FROM ${BASE}

RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
      ca-certificates gcc openmpi-bin python3-dev python3-dolfinx python3-dolfinx-real \
      python3-h5py python3-matplotlib python3-meshio python3-pytest python3-pytest-timeout \
      python3-scipy python3-venv python3-vtk9 \
 && apt-get clean \
 && useradd --create-home --uid 1000 stokes
USER stokes
