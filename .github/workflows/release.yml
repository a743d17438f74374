name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

env:
  REGISTRY: ${{ vars.REGISTRY }}
  IMAGE: ${{ vars.REGISTRY }}/datakit-operator

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 240
    # The test cluster needs Debian's packages and the rights of root.
    container:
      image: rust:1.95-bookworm
      options: --privileged --volume /tmp
    steps:
      - uses: actions/checkout@v4
        with: { fetch-depth: 0 }
      - uses: actions/setup-go@v5
        with: { go-version: "1.26", cache: false }
      - uses: actions/setup-node@v4
        with: { node-version: "20" }
      - uses: mamba-org/setup-micromamba@v2
        with: { init-shell: none }
      - name: Check that the tag is the version
        run: |
          version=${GITHUB_REF_NAME#v}
          grep -Fx "version = \"$version\"" Cargo.toml
          grep -Fx "version: $version" charts/datakit-operator/Chart.yaml
          grep -Fx "appVersion: $version" charts/datakit-operator/Chart.yaml
      - run: |
          apt-get update && apt-get install --yes python3-venv
          rustup component add clippy rustfmt
          git config --global --add safe.directory '*'
          .ci/run
      - name: Build the image, and run it on each version of Kubernetes
        run: |
          apt-get install --yes gcc-aarch64-linux-gnu
          rustup target add aarch64-unknown-linux-gnu
          make image ARCHITECTURES="amd64 arm64"
          make compat PROFILE=release
      - uses: actions/upload-artifact@v4
        with: { name: image, path: target/image.tar }

  cli:
    needs: test
    strategy:
      matrix:
        include:
          - { arch: amd64, runner: ubuntu-24.04 }
          - { arch: arm64, runner: ubuntu-24.04-arm }
    runs-on: ${{ matrix.runner }}
    # Unlike the image's copy, this one uses the system's glibc, and so finds hosts as the user's other programs do.
    container: rust:1.95-bookworm
    steps:
      - uses: actions/checkout@v4
      - run: |
          cargo build --locked --release --bin kubectl-dk
          tar -czf kubectl-dk-linux-${{ matrix.arch }}.tar.gz LICENSE -C target/release kubectl-dk
      - uses: actions/upload-artifact@v4
        with:
          name: cli-${{ matrix.arch }}
          path: kubectl-dk-*.tar.gz

  publish:
    needs: cli
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with: { path: dist, merge-multiple: true }
      - name: Publish the image, the chart, the CLI and the one-file install
        env:
          GH_TOKEN: ${{ github.token }}
          REGISTRY_USER: ${{ secrets.REGISTRY_USER }}
          REGISTRY_PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          version=${GITHUB_REF_NAME#v}
          skopeo login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_PASSWORD"
          skopeo copy --all oci-archive:dist/image.tar "docker://$IMAGE:$version"
          rm dist/image.tar

          sed -i "s|repository: datakit-operator|repository: $IMAGE|" charts/datakit-operator/values.yaml
          helm package charts/datakit-operator --destination dist
          helm registry login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_PASSWORD"
          helm push "dist/datakit-operator-$version.tgz" "oci://$REGISTRY/charts"

          sed "s|datakit-operator:$version|$IMAGE:$version|" integrations/install.yaml >dist/install.yaml
          downloads=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY/releases/download/$GITHUB_REF_NAME
          integrations/krew/manifest "$version" "$downloads" dist/kubectl-dk-*.tar.gz >dist/dk.yaml
          gh release create "$GITHUB_REF_NAME" dist/* --generate-notes
