name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

defaults:
  run:
    # Named, so that a failure inside a pipe fails the step.
    shell: bash

jobs:
  build:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    # The programs need a glibc as new as this image's, 2.36. No cache is used, so that no other run has a part in them.
    container: rust:1.95-bookworm
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-node@v6
        with:
          node-version: 20
          package-manager-cache: false

      - name: Check the tag against the versions
        run: |
          crates=$(cargo metadata --locked --no-deps --format-version 1 |
            node -p '[...new Set(JSON.parse(fs.readFileSync(0)).packages.map(({ version }) => version))].join(", ")')
          package=$(node -p 'require("./client/web/package.json").version')
          if [ "$GITHUB_REF_NAME" != "v$crates" ] || [ "$GITHUB_REF_NAME" != "v$package" ]; then
            echo "::error::The tag is $GITHUB_REF_NAME, but Cargo.toml has $crates and client/web/package.json has $package"
            exit 1
          fi

      - name: Build the programs
        # One at a time, so that each has only its own features, as from `cargo install`.
        run: |
          for package in parp-client parp-node parp-sim; do
            cargo build --release --locked --package "$package"
          done

      - name: Pack the programs
        run: |
          name=parp-$GITHUB_REF_NAME-$(rustc --print host-tuple)
          mkdir dist "$name"
          cp target/release/{parp,parp-node,parp-sim} "$name"
          cp -r LICENSE-APACHE LICENSE-MIT README.md CHANGELOG.md SECURITY.md deploy docs "$name"
          tar --create --gzip --owner 0 --group 0 --file "dist/$name.tar.gz" "$name"

      - name: Build the npm package
        run: |
          apt-get update -qq
          apt-get install -qq clang llvm
          tarball=$(client/web/scripts/pack | tail -n 1)
          cp "$tarball" dist

      - name: Write the checksums
        working-directory: dist
        run: sha256sum -- *.tar.gz *.tgz >SHA256SUMS

      - uses: actions/upload-artifact@v7
        with:
          name: dist
          path: dist
          if-no-files-found: error

  # A job of its own, so that no dependency's build script runs beside a token that can write.
  draft:
    needs: build
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v8
        with:
          name: dist
          path: dist
      - name: Draft the release
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: |
          gh release create "$GITHUB_REF_NAME" dist/* --draft --verify-tag --title "PARP $GITHUB_REF_NAME" \
            --notes "CHANGELOG.md says what has changed, and how to upgrade."
