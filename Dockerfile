ARG BASE=docker.io/dolfinx/dolfinx:v0.11.0
FROM ${BASE}

# Nothing is compiled here: kernels are built at run time, for the processor that runs them.
COPY pyproject.toml README.md LICENSE /tmp/source/
COPY hdg_ocp /tmp/source/hdg_ocp
RUN python3 -m pip install --no-cache-dir /tmp/source && rm -rf /tmp/source
COPY demos /opt/hdg-ocp/demos

# Any user id can write to this home and to the working folder.
ENV HOME=/home/user
RUN install -d -m 1777 /home/user /data && chmod -R a+rX /opt/hdg-ocp
WORKDIR /data

# For a base with Open MPI, which refuses root and more ranks than cores unless told.
ENV OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

CMD ["mpirun", "-n", "4", "python3", "/opt/hdg-ocp/demos/cube3d.py"]
