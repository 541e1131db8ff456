# From the project's root: docker build -f deploy/Dockerfile -t dvq .
FROM python:3.11-slim

RUN --mount=target=/src,rw pip install --no-cache-dir "/src[s3,parquet]" \
    && useradd --uid 1000 --create-home dvq \
    && install -d -o dvq /data
COPY jobs /jobs

# Dask owns the threads. The cache of compiled kernels is writable under any user id.
ENV OPENBLAS_NUM_THREADS=1 NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib XDG_STATE_HOME=/data/.state
USER 1000
WORKDIR /data
CMD ["dvq", "--help"]
