// Objects that store themselves, with copies kept in JSON files and in SQLite.
import { mkdtemp, readdir, readFile, rm } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { open } from 'cairnkv'
import { batch, live, observe, saved } from 'cairnkv/live'
import { jsonFiles, mirror, sqlTables } from 'cairnkv/mirror'
import { Kysely, sql, type SqliteDatabase, SqliteDialect } from 'kysely'

interface Shelf {
  name: string
  place: { room: string }
  free: number
}
interface Book {
  title: string
  lent: boolean
}

const Sqlite = createRequire(import.meta.url)('better-sqlite3') as new (path: string) => SqliteDatabase
const directory = await mkdtemp(join(tmpdir(), 'cairnkv-live-'))
const db = await open(join(directory, 'db'))
const sqlite = new Kysely({
  dialect: new SqliteDialect({ database: new Sqlite(join(directory, 'copy.sqlite')) }),
})

try {
  const books = live(await db.store<Book, string>('books'), { defaults: { lent: false } })
  const shelves = live(await db.store<Shelf, string>('shelves'), { key: 'name', children: { books } })
  const stores = ['books', 'shelves']
  const mirrors = [
    await mirror(db, jsonFiles(join(directory, 'json')), { stores }),
    await mirror(db, sqlTables(sqlite), { stores }),
  ]

  console.log('Observers')
  const shelf = await shelves.add({ name: 'maps', place: { room: 'hall' }, free: 3 })
  observe(shelf, {
    free: (value, previous, { origin }) => console.log(`  free: ${previous} -> ${value} (${origin})`),
    place: (place, _, { path }) => console.log(`  ${path.join('.')} is now ${place.room}`),
    books: (_, __, { path, previous, origin }) =>
      console.log(`  ${path.join('.')} ${previous === undefined ? 'joined' : 'changed'} (${origin})`),
  })
  shelf.place.room = 'study'
  await saved(shelf)

  console.log('A child set')
  const atlas = await shelf.books.add({ title: 'Atlas of rivers' })
  atlas.lent = true
  await saved(atlas)

  console.log('A batch that rolls back')
  observe(shelf, {
    free(value) {
      if (value < 0) throw new Error('the shelf is full')
    },
  })
  await batch(async () => {
    for (const title of ['Coasts', 'Deserts', 'Glaciers', 'Islands']) await books.add({ title })
    shelf.free -= 4
  }).catch((error: Error) => console.log(`  refused: ${error.message}`))
  console.log(`  free is ${shelf.free}, and the number of books is ${await books.size()}`)

  for (const handle of mirrors) {
    await handle.caughtUp()
    await handle.close()
  }
  console.log('The JSON mirror')
  for (const file of await readdir(join(directory, 'json')))
    if (file.includes('shelves')) console.log(await readFile(join(directory, 'json', file), 'utf8'))
  console.log('The SQLite mirror')
  console.log((await sql`select * from shelves`.execute(sqlite)).rows)
} finally {
  await db.close()
  await sqlite.destroy()
  await rm(directory, { recursive: true })
}
