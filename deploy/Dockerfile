# From the project's root: docker build -f deploy/Dockerfile -t dvq .
FROM python:3.11-slim

RUN --mount=target=/src,rw pip install --no-cache-dir "/src[s3,parquet]" \
    && useradd --uid 1000 --create-home dvq \
    && install -d -o dvq /data
COPY jobs /jobs

# Kernels are compiled for the kind of processor that builds the image. Another kind adds its own on first
# use, so the cache stays writable under any user id.
ENV NUMBA_CACHE_DIR=/var/cache/dvq
RUN dvq compile && chmod -R a+rwX /var/cache/dvq

# Dask owns the threads.
ENV OPENBLAS_NUM_THREADS=1 MPLCONFIGDIR=/tmp/matplotlib XDG_STATE_HOME=/data/.state
USER 1000
WORKDIR /data
CMD ["dvq", "--help"]
