# An image that holds one static binary and nothing else. Time zones are compiled into it.
FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends musl-tools
WORKDIR /src
COPY . .
RUN cp "$(tools/static.sh)" /sad

FROM scratch
COPY --from=build /sad /sad
COPY LICENSE /LICENSE
USER 65532:65532
ENTRYPOINT ["/sad"]
CMD ["run"]
