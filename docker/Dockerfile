# From the project's root: docker build --file docker/Dockerfile --tag fenicsbary .
# The DOLFINx wheel is for x86-64 alone. Other processors, such as a Mac's, emulate it.
# hadolint ignore=DL3029
FROM --platform=linux/amd64 debian:13-slim

# gcc and the headers compile the forms.
# Debian withdraws a version once it has a security fix, so its packages are pinned by the release alone.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --user-group fenicsbary \
    && install --directory --owner fenicsbary /data /opt/cache

COPY requirements.txt /opt/source/
RUN python3 -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir --no-deps --require-hashes --requirement /opt/source/requirements.txt

ENV PATH=/opt/venv/bin:$PATH \
    HOME=/tmp \
    LANG=C.UTF-8 \
    XDG_CACHE_HOME=/opt/cache

# The cache is open to all, so that any --user can add to it.
COPY . /opt/source/
RUN pip install --no-cache-dir --no-deps --no-build-isolation /opt/source \
    && sh /opt/source/docker/warm-up.sh \
    && chmod -R a+rwX /opt/cache \
    && rm -rf /opt/source /tmp/* /tmp/.[!.]*

USER 1000:1000
WORKDIR /data
CMD ["fenicsbary", "--help"]
