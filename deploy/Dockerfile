# A worker, or any other prosknn command, on the CPU. Build from the checkout's root:
#   docker build -f deploy/Dockerfile -t prosknn .
FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /venv && /venv/bin/pip install --no-cache-dir /source

FROM python:3.11-slim
# A new named volume takes the owner of the folder that it is mounted on.
RUN groupadd --gid 10001 prosknn \
    && useradd --uid 10001 --gid 10001 --create-home prosknn \
    && install -d -o prosknn -g prosknn /store /cache
COPY --from=build /venv /venv
ENV PATH=/venv/bin:$PATH \
    PROSKNN_STORE=/store \
    NUMBA_CACHE_DIR=/cache/numba
USER 10001:10001
WORKDIR /store
ENTRYPOINT ["prosknn"]
CMD ["worker", "--device", "cpu"]
