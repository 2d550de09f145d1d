# A tag such as v0.1.0 drafts a release with static binaries, the manifests and the chart. No image is published.
name: release
on:
  push:
    tags: ["v*"]
permissions:
  contents: read
jobs:
  build:
    strategy:
      matrix:
        include:
        - {runner: ubuntu-24.04, arch: amd64}
        - {runner: ubuntu-24.04-arm, arch: arm64}
    runs-on: ${{ matrix.runner }}
    steps:
    - uses: actions/checkout@v4
    - run: docker build --tag sad .
    - name: Take the binary from the image, and check that it is of the tagged version
      run: |
        test "$(docker run --rm sad --version)" = "sad ${GITHUB_REF_NAME#v}"
        docker cp "$(docker create sad):/sad" sad
        tar -czf "sad-$GITHUB_REF_NAME-linux-${{ matrix.arch }}.tar.gz" sad LICENSE
    - uses: actions/upload-artifact@v4
      with:
        name: ${{ matrix.arch }}
        path: sad-*.tar.gz
  release:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
    - uses: actions/checkout@v4
    - uses: actions/download-artifact@v4
      with: {path: dist, merge-multiple: true}
    - run: |
        cp deploy/sad.yaml dist/
        helm package deploy/chart --destination dist
        (cd dist && sha256sum -- * > SHA256SUMS)
        gh release create "$GITHUB_REF_NAME" --draft --generate-notes dist/*
      env:
        GH_TOKEN: ${{ github.token }}
