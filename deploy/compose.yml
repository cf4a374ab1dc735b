# A PARP node beside geth and Prysm. See docs/deploying.md.
name: parp

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  # This driver rotates its files, and the default one does not.
  logging:
    driver: local

services:
  node:
    <<: *service
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    # The status port binds 127.0.0.1, which a published port cannot reach. On the host's network the node also finds
    # its public addresses, and sees each client's own. It takes TCP and UDP 9595, and TCP 9596 for browsers.
    network_mode: host
    environment:
      PARP_BACKEND: http://172.29.95.2:8545
      PARP_BEACON_URL: http://172.29.95.3:3500
    volumes:
      # The folder and not its files, so that a renewed certificate is seen.
      - /etc/parp:/etc/parp:ro
      - node:/var/lib/parp
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    depends_on: [geth, prysm]

  geth:
    <<: *service
    image: ethereum/client-go:${GETH_TAG:-stable}
    command:
      - --${CHAIN:?set it to mainnet, sepolia or hoodi}
      - --datadir=/data
      - --http
      - --http.addr=0.0.0.0
      - --http.api=eth,web3
      - --txpool.nolocals
      - --authrpc.addr=0.0.0.0
      - --authrpc.vhosts=geth
      # geth makes the secret at its first start.
      - --authrpc.jwtsecret=/jwt/jwt.hex
    healthcheck:
      test: [CMD, test, -s, /jwt/jwt.hex]
      interval: 10s
      start_period: 5m
    networks:
      chain:
        ipv4_address: 172.29.95.2
    # For peers only.
    ports: ["30303:30303/tcp", "30303:30303/udp"]
    volumes:
      - geth:/data
      - jwt:/jwt
    # If it is killed, it comes back at an old block.
    stop_grace_period: 5m

  prysm:
    <<: *service
    image: gcr.io/offchainlabs/prysm/beacon-chain:${PRYSM_TAG:-stable}
    command:
      - --${CHAIN}
      - --accept-terms-of-use
      - --datadir=/data
      - --enable-light-client
      - --http-host=0.0.0.0
      - --execution-endpoint=http://geth:8551
      - --jwt-secret=/jwt/jwt.hex
      - --checkpoint-sync-url=${CHECKPOINT_SYNC_URL:?set it to a beacon API that you trust}
      - --genesis-beacon-api-url=${CHECKPOINT_SYNC_URL}
    networks:
      chain:
        ipv4_address: 172.29.95.3
    # For peers only.
    ports: ["13000:13000/tcp", "13000:13000/udp", "12000:12000/udp"]
    volumes:
      - prysm:/data
      - jwt:/jwt:ro
    stop_grace_period: 2m
    depends_on:
      geth:
        condition: service_healthy

networks:
  # The addresses are fixed because the node, on the host's network, cannot look up a service's name.
  chain:
    ipam:
      config:
        - subnet: 172.29.95.0/24

volumes:
  node:
  geth:
  prysm:
  jwt:
