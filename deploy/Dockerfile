# From the top of the checkout:  docker build -f deploy/Dockerfile -t hisadask:0.3.0 .
FROM python:3.12-slim
COPY pyproject.toml README.md /source/
COPY hisadask /source/hisadask
RUN pip install --no-cache-dir "/source[cluster,s3]" && rm -r /source && useradd --create-home hisadask
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_CACHE_DIR=/home/hisadask/numba \
    MALLOC_MMAP_MAX_=0 MALLOC_ARENA_MAX=1 MALLOC_TRIM_THRESHOLD_=1073741824 \
    DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False
USER hisadask
WORKDIR /home/hisadask
CMD ["hisadask", "--help"]
