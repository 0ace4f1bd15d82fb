# The CPU image, with CHOLMOD. From the root of the repository:
#   docker build -f docker/Dockerfile -t jaxvam .
# The runtime libraries below are named for Debian 12, so the base must stay a bookworm one.
ARG BASE=python:3.13-slim-bookworm

FROM ${BASE} AS build
RUN apt-get update \
    && apt-get install -y --no-install-recommends build-essential libopenblas-dev libsuitesparse-dev
COPY pyproject.toml README.md LICENSE* /src/
COPY jaxvam /src/jaxvam
RUN python -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir "/src[cholmod,formats]"

FROM ${BASE}
# Unless OpenBLAS is named, CHOLMOD gets the reference BLAS, which is many times slower.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libopenblas0-pthread libcholmod3 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 jaxvam \
    && install -d -o jaxvam -g jaxvam /data \
    && install -d -m 1777 /cache
COPY --from=build /opt/venv /opt/venv
# Whoever --user names has no home here, and can still make a private folder in /cache.
ENV PATH=/opt/venv/bin:$PATH XDG_CACHE_HOME=/cache MPLCONFIGDIR=/cache/matplotlib
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["jaxvam"]
CMD ["--help"]
