# The package, its demos and Gmsh, with every Python package taken from uv.lock.
#
# `make docker` builds and runs it. docs/installation.md has the commands for each engine.
ARG BASE=debian:13.1-slim
FROM ${BASE}

ENV PATH=/opt/venv/bin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONUNBUFFERED=1
WORKDIR /app
CMD ["mpirun", "-n", "2", "python", "demos/demo_paper.py", "--output", "/results"]

# Forms and kernels are compiled at run time. The X and GL libraries are for Gmsh.
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
      ca-certificates gcc libc6-dev python3-dev python3-venv \
      libfontconfig1 libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --create-home --uid 1000 stokes \
 && install -d -m 1777 /results \
 && python3 -m venv /opt/uv

# The optional secret `ca` is a certificate bundle, for networks that need their own.
COPY pyproject.toml uv.lock /app/
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca SSL_CERT_FILE=/run/secrets/ca; fi \
 && /opt/uv/bin/pip install --no-cache-dir uv==0.13.15 \
 && UV_PROJECT_ENVIRONMENT=/opt/venv /opt/uv/bin/uv sync --project /app --python /usr/bin/python3 \
      --frozen --no-cache --compile-bytecode --no-dev --no-install-project \
      --extra binary --extra demos --extra gmsh

# Built with the locked setuptools, which FFCx brings.
COPY . /app/
RUN /opt/uv/bin/uv pip install --python /opt/venv --offline --no-cache --no-deps \
      --no-build-isolation /app \
 && /opt/venv/bin/python -m compileall -q /opt/venv/lib/python3*/site-packages/prstokes_fenicsx \
 && rm -rf /app/build /app/prstokes_fenicsx /app/*.egg-info \
 && chmod -R a+rX /app \
 && ln -s /results /app/results

# Caches go to the home folder, which under Apptainer is the user's own. A --user that the image
# does not know gets / for a home from Docker, and the working folder from Podman.
RUN install -d -m 1777 /.cache /.config /app/.cache /app/.config

USER stokes
