# One image for the command line and all three services.
# BASE needs glibc, libstdc++, util-linux, and python3 (3.11 or later) with its venv module.
ARG BASE=python:3.11-slim

# A change of the source leaves these layers as they are.
FROM ${BASE} AS dependencies
# Some bases ship the standard library without byte-code, which a read-only root could never save.
RUN python3 -c "import compileall, re, sysconfig; \
compileall.compile_dir(sysconfig.get_path('stdlib'), quiet=2, rx=re.compile('/(site-packages|tests?|idlelib|lib2to3)/'))"
# For a build with no network, mount wheels and pass "--no-index --find-links /wheels".
ARG PIP_OPTIONS=""
COPY pyproject.toml requirements.lock /opt/krausen/
# CasADi ships headers, static libraries, and each shared library up to three times. Others ship their tests.
RUN cd /opt/krausen \
 && python3 -m venv /tmp/pip \
 && python3 -m venv --without-pip . \
 && python3 -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
        >/tmp/pip/wanted \
 && /tmp/pip/bin/pip --python bin/python install ${PIP_OPTIONS} --no-cache-dir --no-compile --only-binary :all: \
        --constraint requirements.lock --requirement /tmp/pip/wanted \
 && rm -r /tmp/pip \
 && cd lib/python3*/site-packages/casadi \
 && find include -mindepth 1 -maxdepth 1 ! -name licenses -exec rm -r {} + \
 && rm -f ./*.a \
 && hardlink --content --quiet . \
 && find ../numpy ../matplotlib ../mpl_toolkits -type d -name tests -prune -exec rm -r {} + \
 && /opt/krausen/bin/python -m compileall -q --invalidation-mode unchecked-hash /opt/krausen/lib

FROM dependencies AS build
RUN python3 -m venv /tmp/pip
ARG PIP_OPTIONS=""
COPY pyproject.toml requirements.lock README.md LICENSE /source/
COPY services /source/services
RUN /tmp/pip/bin/pip --python /opt/krausen/bin/python install ${PIP_OPTIONS} --no-cache-dir --no-compile --no-deps /source \
 && /opt/krausen/bin/python -m compileall -q --invalidation-mode unchecked-hash /opt/krausen/lib/python3*/site-packages/krausen*
# Solving an example compiles its kernels, for this processor. One example is meant to be infeasible.
ARG EXAMPLES="*"
RUN set -e; cd /source/services/krausen/examples; for file in $(grep -l '^objective:' ${EXAMPLES}.yaml); do \
        KRAUSEN_COMPILE=always KRAUSEN_CACHE_DIR=/opt/krausen/kernels \
            /opt/krausen/bin/krausen solve "$file" --json >/tmp/result.json \
            || grep -q '"status": *"infeasible"' /tmp/result.json; \
    done; \
    cd /opt/krausen; \
    mkdir /added; \
    cp -a --parents kernels bin/krausen* lib/python3*/site-packages/krausen* /added

FROM dependencies
COPY --from=build /added /opt/krausen
# Only /tmp is written to.
ENV PATH=/opt/krausen/bin:$PATH \
    HOME=/tmp \
    KRAUSEN_CACHE_DIR=/tmp/kernels:/opt/krausen/kernels \
    MPLCONFIGDIR=/tmp/matplotlib \
    OPENBLAS_NUM_THREADS=1 \
    PYTHONUNBUFFERED=1
WORKDIR /tmp
# A number, so that the kubelet can check runAsNonRoot.
USER 65532:65532
ENTRYPOINT ["krausen"]
CMD ["--help"]
