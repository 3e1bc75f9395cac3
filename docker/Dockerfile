# The package with the binary DOLFINx wheel, for Linux x86-64. From the repository's root:
#
#     docker build -f docker/Dockerfile -t hdg .
#     docker run --rm hdg
#
# BASE is any Debian or Ubuntu image whose python3 is 3.12 or newer.
ARG BASE=debian:trixie-slim
FROM ${BASE}

# FFCx compiles its kernels when they are first used, so the compiler stays in the image.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /tmp/source/
COPY dolfinx_hdg_apost /tmp/source/dolfinx_hdg_apost
RUN python3 -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir '/tmp/source[binary,plot]' \
    && rm -rf /tmp/source \
    && useradd --create-home hdg
COPY demos /opt/demos

ENV PATH=/opt/venv/bin:$PATH
USER hdg
WORKDIR /home/hdg
CMD ["mpirun", "-n", "2", "python", "-m", "mpi4py", "/opt/demos/l_shape_2d.py"]
