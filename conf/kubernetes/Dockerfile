# Spark's own image, with this package, its compiled kernels, and the jars for Delta Lake and S3.
# From the root of a checkout: docker build --file conf/kubernetes/Dockerfile --tag YOUR-IMAGE .
ARG SPARK_IMAGE=spark:4.2.0-scala2.13-java21-python3-ubuntu

FROM ${SPARK_IMAGE} AS build
USER root
RUN apt-get update && apt-get install --yes --no-install-recommends python3-venv
COPY . /src
RUN PYTHON=python3 S3_JARS=1 bash /src/scripts/package.sh /opt/mgd

FROM ${SPARK_IMAGE}
COPY --from=build /opt/mgd/mgd_env/ /opt/mgd/mgd_env/
COPY --from=build /opt/mgd/jobs/ /opt/mgd/jobs/
COPY --from=build /opt/mgd/jars/ /opt/spark/jars/
ENV PYTHONPATH=/opt/mgd/mgd_env
# Kubernetes can tell that a user is not root only by its number.
USER 185
