# A simulated feeder, Mosquitto with TLS, and the agent with its console on http://127.0.0.1:8080.
#   export FEEDERMEND_TOKENS="me:operator:$(openssl rand -hex 20)"
#   docker compose -f deploy/compose.yaml up --build
name: feedermend

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  tmpfs: [/tmp]
  init: true
  restart: unless-stopped

x-feedermend: &feedermend
  build: {context: .., dockerfile: deploy/Dockerfile}

services:
  provision:
    <<: *feedermend
    user: "0:0"
    network_mode: none
    entrypoint: [bash, /deploy/compose/provision, /volumes]
    command: []
    volumes:
      - ./:/deploy:ro
      - authority:/volumes/authority
      - broker:/volumes/broker
      - agent:/volumes/agent
      - simulator:/volumes/simulator

  broker:
    <<: *confined
    image: eclipse-mosquitto:2
    user: "1883:1883"
    command: [mosquitto, -c, /etc/mosquitto/feedermend/mosquitto.conf]
    volumes: ["broker:/etc/mosquitto/feedermend:ro"]
    networks: [field]
    depends_on:
      provision: {condition: service_completed_successfully}

  simulator:
    <<: [*confined, *feedermend]
    command: [sim, cui49, --config, /etc/feedermend/simulator.toml, --fault, "bus:4", --after, "60"]
    volumes: ["simulator:/etc/feedermend:ro"]
    networks: [field]
    stdin_open: true
    depends_on: [broker]

  agent:
    <<: [*confined, *feedermend]
    environment:
      FEEDERMEND_TOKENS: ${FEEDERMEND_TOKENS:?set it to NAME:operator:TOKEN}
    volumes: ["agent:/etc/feedermend:ro", "state:/var/lib/feedermend"]
    networks: [field, operators]
    ports: ["127.0.0.1:8080:8080"]
    mem_limit: 1g
    stop_grace_period: 20s
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:8080/healthz', timeout=5)"]
      interval: 15s
      start_period: 30s
    depends_on: [broker]

networks:
  field: {internal: true}
  operators: {}

volumes:
  authority: {}
  broker: {}
  agent: {}
  simulator: {}
  state: {}
