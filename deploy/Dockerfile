# Build from the top of the repository: docker build -f deploy/Dockerfile -t linecal .
FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY service service
RUN python -m venv /opt/linecal && /opt/linecal/bin/pip install --no-cache-dir .

FROM python:3.12-slim
COPY --from=build /opt/linecal /opt/linecal
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin linecal \
 && install -d -o linecal -g linecal /var/lib/linecal /var/lib/linecal-demo
USER 10001:10001
ENV PATH=/opt/linecal/bin:$PATH
ENV OPENBLAS_NUM_THREADS=1
ENV LINECAL_DATA_DIR=/var/lib/linecal
ENV LINECAL_HTTP__LISTEN=0.0.0.0:8080
ENV LINECAL_LOG__JSON=true
EXPOSE 8080
ENTRYPOINT ["linecal"]
CMD ["run", "/etc/linecal/service.toml"]
