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
    timeout-minutes: 90
    # The test cluster needs Debian's packages and the rights of root.
    container:
      image: rust:1.95-bookworm
      options: --privileged --volume /tmp
    steps:
      - uses: actions/checkout@v4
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

  build:
    needs: test
    strategy:
      matrix:
        include:
          - { arch: amd64, runner: ubuntu-24.04 }
          - { arch: arm64, runner: ubuntu-24.04-arm }
    runs-on: ${{ matrix.runner }}
    env:
      ARCH: ${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v4
      - name: Build and push the image, and take the CLI out of it
        env:
          REGISTRY_USER: ${{ secrets.REGISTRY_USER }}
          REGISTRY_PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          tag=$IMAGE:${GITHUB_REF_NAME#v}-$ARCH
          docker login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_PASSWORD"
          docker build --tag "$tag" .
          docker push "$tag"
          docker cp "$(docker create "$tag"):/usr/local/bin/kubectl-dk" .
          tar -czf "kubectl-dk-linux-$ARCH.tar.gz" kubectl-dk LICENSE
      - uses: actions/upload-artifact@v4
        with:
          name: cli-${{ matrix.arch }}
          path: kubectl-dk-*.tar.gz

  publish:
    needs: build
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
          docker login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_PASSWORD"
          docker buildx imagetools create --tag "$IMAGE:$version" "$IMAGE:$version-amd64" "$IMAGE:$version-arm64"

          sed -i "s|repository: datakit-operator|repository: $IMAGE|" charts/datakit-operator/values.yaml
          helm package charts/datakit-operator --destination dist
          helm registry login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_PASSWORD"
          helm push "dist/datakit-operator-$version.tgz" "oci://$REGISTRY/charts"

          sed "s|datakit-operator:$version|$IMAGE:$version|" integrations/install.yaml >dist/install.yaml
          downloads=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY/releases/download/$GITHUB_REF_NAME
          integrations/krew/manifest "$version" "$downloads" dist/kubectl-dk-*.tar.gz >dist/dk.yaml
          gh release create "$GITHUB_REF_NAME" dist/* --generate-notes
