# A scheduler and workers that speak TLS alone, and share the folder ./data as /data. See docs/cluster.md.
#   sh certificates.sh tls && mkdir -p data && export DVQ_UID=$(id -u)
#   docker compose up -d --build
#   docker compose run --rm dvq submit /jobs/quickstart.toml --scheduler tls://scheduler:8786
name: dvq

x-member: &member
  image: dvq
  pull_policy: never
  init: true
  user: "${DVQ_UID:-1000}"
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - ./data:/data
    - ./tls:/tls:ro
  environment:
    DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
    DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /tls/ca.pem
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /tls/member.pem
    DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /tls/member.pem
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /tls/member.pem
    # For S3. Each is passed on only if it is set here.
    AWS_ACCESS_KEY_ID:
    AWS_SECRET_ACCESS_KEY:
    AWS_SESSION_TOKEN:
    AWS_DEFAULT_REGION:
    AWS_ENDPOINT_URL:

services:
  scheduler:
    <<: *member
    build: {context: .., dockerfile: deploy/Dockerfile}
    pull_policy: build
    command: [dask, scheduler, --protocol, tls, --preload, dvq.dashboard]
    restart: unless-stopped
    # Only the dashboard is published, and only to this machine: it has no password.
    ports: ["127.0.0.1:8787:8787"]

  worker:
    <<: *member
    command: [dask, worker, "tls://scheduler:8786", --nthreads, "2", --memory-limit, 4GiB, --no-dashboard]
    restart: unless-stopped
    depends_on: [scheduler]
    deploy:
      replicas: 2
      resources:
        limits: {cpus: "2", memory: 4g}

  dvq:
    <<: *member
    entrypoint: [dvq]
    profiles: [client]
