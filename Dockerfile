# Any Debian-like image with Python 3.11 or later and its venv module will do.
ARG BASE=python:3.12-slim
FROM ${BASE}

# Kernels are compiled for a named kind of processor, so that they are found again on any machine of that kind. This one
# has AVX2, as x86 processors have had since 2013. Use "generic" for others.
ARG CPU=x86-64-v3
ENV PATH=/opt/glmeiv-sc/bin:$PATH NUMBA_CACHE_DIR=/opt/kernels NUMBA_CPU_NAME=${CPU} NUMBA_CPU_FEATURES="" \
    MPLCONFIGDIR=/tmp/matplotlib

COPY pyproject.toml README.md LICENSE /src/
COPY src /src/src
RUN python3 -m venv /opt/glmeiv-sc \
    && pip install --no-cache-dir "/src[dask]" \
    && glmeiv-sc compile \
    && chmod -R a+rX /opt/kernels \
    && rm -rf /src /tmp/matplotlib

USER 1000:1000
WORKDIR /data
CMD ["glmeiv-sc", "--help"]
