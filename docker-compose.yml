# Two forward proxies that share one cap through Redis: docker compose up --build
# Ports are published on loopback only, since Docker can make any client look private.
services:
  redis:
    image: redis:7-alpine

  proxy-a: &proxy
    build: .
    depends_on: [redis]
    restart: unless-stopped
    stop_grace_period: 15s
    environment:
      REDIS_ADDR: redis:6379
      DPRL_MAX_CONNECTIONS: "25"
    ports: ["127.0.0.1:8080:8080"]

  proxy-b:
    <<: *proxy
    ports: ["127.0.0.1:8081:8080"]
