// A directory as one file: gzipped JSON that maps each path to its bytes in base64, or to null for a directory.
// Git would drop empty directories and check out padding in full, and nothing can open an archive by mistake.
import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join, sep } from 'node:path'
import { gunzipSync, gzipSync } from 'node:zlib'

export function pack(directory, archive) {
  const entries = readdirSync(directory, { recursive: true })
    .sort()
    .map((name) => {
      const path = join(directory, name)
      return [name.replaceAll(sep, '/'), statSync(path).isDirectory() ? null : readFileSync(path, 'base64')]
    })
  writeFileSync(archive, gzipSync(JSON.stringify(Object.fromEntries(entries))), { flag: 'wx' })
}

export function unpack(archive, directory) {
  for (const [name, bytes] of Object.entries(JSON.parse(gunzipSync(readFileSync(archive))))) {
    if (bytes === null) mkdirSync(join(directory, name), { recursive: true })
    else writeFileSync(join(directory, name), bytes, 'base64')
  }
}
