# A 3-of-5 cluster on one host. Start it with `make compose-up`, from the project's root.
#
# Each service has a volume for its data and another for its own credentials. Removing a
# node's data volume is therefore a lost disk: the node comes back empty, and is rebuilt.

x-container: &container
  image: reknit:local
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-service: &service
  <<: *container
  restart: unless-stopped
  networks: [cluster]
  depends_on:
    init:
      condition: service_completed_successfully

x-probe: &probe
  interval: 15s
  timeout: 15s
  start_period: 60s

x-node: &node
  <<: *service
  # It reports the container's host name, which the other containers resolve.
  command: >-
    node serve --credentials /credentials --data /data
    --listen 0.0.0.0:8202 --metrics-listen 0.0.0.0:8212 --coordinator coordinator:8201
  healthcheck:
    <<: *probe
    test: [CMD, reknit, node, probe, --credentials, /credentials]

services:
  init:
    <<: *container
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: init --dir /cluster
    restart: "no"
    networks: [cluster]  # It also runs the admin's commands.
    tmpfs: [/tmp]  # For the credentials that those issue to themselves.
    volumes:
      - admin:/cluster/admin
      - coordinator-credentials:/cluster/coordinator/credentials
      - gateway-credentials:/cluster/gateway/credentials
      - node-1-credentials:/cluster/node-1/credentials
      - node-2-credentials:/cluster/node-2/credentials
      - node-3-credentials:/cluster/node-3/credentials
      - node-4-credentials:/cluster/node-4/credentials
      - node-5-credentials:/cluster/node-5/credentials

  coordinator:
    <<: *service
    command: >-
      coordinator serve --credentials /credentials --data /data
      --listen 0.0.0.0:8201 --metrics-listen 0.0.0.0:8211
    volumes: ["coordinator:/data", "coordinator-credentials:/credentials"]
    healthcheck:
      <<: *probe
      test: [CMD, reknit, coordinator, probe, --credentials, /credentials]

  gateway:
    <<: *service
    # Plain HTTP is published on the host's loopback only.
    command: >-
      gateway serve --credentials /credentials --coordinator coordinator:8201
      --listen 0.0.0.0:8200 --allow-plaintext
    networks: [cluster, front]
    ports: ["127.0.0.1:${REKNIT_PORT:-8200}:8200"]
    volumes: ["gateway-credentials:/credentials"]
    healthcheck:
      <<: *probe
      test: [CMD, reknit, gateway, probe]

  node-1:
    <<: *node
    hostname: node-1
    volumes: ["node-1:/data", "node-1-credentials:/credentials"]

  node-2:
    <<: *node
    hostname: node-2
    volumes: ["node-2:/data", "node-2-credentials:/credentials"]

  node-3:
    <<: *node
    hostname: node-3
    volumes: ["node-3:/data", "node-3-credentials:/credentials"]

  node-4:
    <<: *node
    hostname: node-4
    volumes: ["node-4:/data", "node-4-credentials:/credentials"]

  node-5:
    <<: *node
    hostname: node-5
    volumes: ["node-5:/data", "node-5-credentials:/credentials"]

networks:
  cluster:
    internal: true
  front:

volumes:
  admin:
  coordinator:
  coordinator-credentials:
  gateway-credentials:
  node-1:
  node-1-credentials:
  node-2:
  node-2-credentials:
  node-3:
  node-3-credentials:
  node-4:
  node-4-credentials:
  node-5:
  node-5-credentials:
