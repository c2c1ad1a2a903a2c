# One image for every service. Build it from the project's root.
FROM python:3.11 AS build
WORKDIR /src
COPY . .
# galois and matplotlib are left out, with all that they bring. No service loads them: only
# `reknit audit --galois` and `reknit codes advise --plot` do, and those say what is missing.
# The last line fails the build if the C kernel was not compiled.
RUN python -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
print(*p['dependencies'], *p['optional-dependencies']['postgres'], sep=chr(10))" \
        | grep -vE '^(galois|matplotlib)\b' >requirements.txt \
    && python -m venv /opt/reknit \
    && /opt/reknit/bin/pip install --no-cache-dir -c constraints.txt -r requirements.txt \
    && /opt/reknit/bin/pip install --no-cache-dir --no-deps . \
    && /opt/reknit/bin/python -c "import reknit_coding._native"

FROM python:3.11-slim
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --no-create-home reknit \
    && install -d -o reknit -g reknit -m 700 /data /credentials /cluster /cluster/admin \
    && for service in coordinator coordinator-2 gateway node-1 node-2 node-3 node-4 node-5; do \
        install -d -o reknit -g reknit -m 700 /cluster/$service /cluster/$service/credentials; \
    done
COPY --from=build /opt/reknit /opt/reknit
ENV PATH=/opt/reknit/bin:$PATH
USER 10001
ENTRYPOINT ["reknit"]
