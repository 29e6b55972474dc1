# From the root of the checkout: docker build -f deploy/Dockerfile -t feedermend .
FROM python:3.11-slim AS build
RUN python -m venv /opt/feedermend
COPY . /source
RUN /opt/feedermend/bin/pip install --no-cache-dir --disable-pip-version-check '/source[dnp3,iec104,sparkplug]'

FROM python:3.11-slim
RUN groupadd --gid 10001 feedermend \
    && useradd --uid 10001 --gid 10001 --no-create-home --shell /usr/sbin/nologin feedermend \
    && install -d -o feedermend -g feedermend -m 750 /var/lib/feedermend
COPY --from=build /opt/feedermend /opt/feedermend
ENV PATH=/opt/feedermend/bin:$PATH
USER 10001:10001
WORKDIR /var/lib/feedermend
VOLUME /var/lib/feedermend
ENTRYPOINT ["feedermend"]
CMD ["run", "--config", "/etc/feedermend/agent.toml", "--state-dir", "/var/lib/feedermend"]
