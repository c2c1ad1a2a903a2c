# Adds PostgreSQL and a second coordinator to compose.yaml. Set REKNIT_POSTGRES_PASSWORD, and start
# it with `make compose-up OVERLAY=postgres`.
#
# The database is on a network that only the coordinators join. It holds names, and never a share.

x-password: &password "${REKNIT_POSTGRES_PASSWORD:?set it to a long random value, and keep that}"

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

# A coordinator waits for the database by itself.
x-coordinator: &coordinator
  command: >-
    coordinator serve --credentials /credentials
    --listen 0.0.0.0:8201 --metrics-listen 0.0.0.0:8211
  environment:
    REKNIT_CATALOG: postgresql://reknit@postgres/reknit
    PGPASSWORD: *password  # Outside the URL, it needs no escaping.
  networks: [cluster, catalog]

x-node: &node
  command: >-
    node serve --credentials /credentials --data /data
    --listen 0.0.0.0:8202 --metrics-listen 0.0.0.0:8212
    --coordinator coordinator:8201,coordinator-2:8201

services:
  postgres:
    <<: *confined
    image: "${REKNIT_POSTGRES_IMAGE:-postgres:17}"
    user: postgres
    environment:
      POSTGRES_USER: reknit
      POSTGRES_PASSWORD: *password
      POSTGRES_INITDB_ARGS: --data-checksums
    networks: [catalog]
    # A tmpfs is root's, and may get the mode of the folder that it covers. 999 is postgres.
    tmpfs: [/tmp, "/var/run/postgresql:uid=999,gid=999"]
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, reknit]
      interval: 15s
      start_period: 60s

  init:
    command: init --dir /cluster --coordinators 2
    volumes: ["coordinator-2-credentials:/cluster/coordinator-2/credentials"]

  coordinator: *coordinator

  coordinator-2:
    <<: [*confined, *coordinator]
    image: reknit:local
    depends_on:
      init:
        condition: service_completed_successfully
    volumes: ["coordinator-2-credentials:/credentials"]
    healthcheck:
      test: [CMD, reknit, coordinator, probe, --credentials, /credentials]
      interval: 15s
      timeout: 15s
      start_period: 60s

  gateway:
    command: >-
      gateway serve --credentials /credentials --coordinator coordinator:8201,coordinator-2:8201
      --listen 0.0.0.0:8200 --allow-plaintext

  node-1: *node
  node-2: *node
  node-3: *node
  node-4: *node
  node-5: *node

networks:
  catalog:
    internal: true

volumes:
  coordinator-2-credentials:
  postgres:
