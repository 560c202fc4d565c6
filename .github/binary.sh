# Builds one release binary and tests that very file: binary.sh <target>.
set -eu
target=$1

npm ci --ignore-scripts
npx napi build --release --platform --no-js --package=cairnkv-binding --target="$target" --output-dir=target/binary -- --locked
cp target/binary/cairnkv.*.node .

export CAIRNKV_KEEP_ADDON=1
npm run test:package -- release
npm run build -- sqlite
# PostgreSQL has no embedded build for some of these platforms, so the `check` job covers it.
CAIRNKV_TEST_MODES=btree,lsm,memory,multiProcess npx ava
