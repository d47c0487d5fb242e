# Runs the tests without installing Redis on your machine:
#   docker compose -f docker-compose.test.yml run --rm test
# The tests start, freeze and kill their own servers, so Redis is installed beside them.
services:
  test:
    image: rust:1.95-bookworm
    init: true
    working_dir: /source
    command: scripts/test.sh --locked
    environment:
      CARGO_TARGET_DIR: /target
    volumes:
      - .:/source:ro
      - target:/target
      - registry:/usr/local/cargo/registry

volumes:
  target:
  registry:
