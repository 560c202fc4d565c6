// Which page of the manual explains an export, by where the export is declared. The first match wins, and
// the reference has its sections in this order.

/** @typedef {{ title: string, page: string, source: RegExp }} Topic `page` is from docs/. */

/** @type {Topic[]} */
export const topics = [
  { title: 'Databases', page: 'stores.md#opening', source: /^src\/(open|connect|database|stored)\./ },
  { title: 'Stores', page: 'stores.md#stores', source: /^src\/store\// },
  { title: 'Scans', page: 'stores.md#scans', source: /^src\/scan\// },
  { title: 'Counters', page: 'stores.md#counters', source: /^src\/counters\./ },
  { title: 'Transactions', page: 'transactions.md', source: /^src\/transaction\// },
  { title: 'Indexes', page: 'indexes.md', source: /^src\/indexes\// },
  { title: 'Queries', page: 'queries.md', source: /^src\/query\// },
  { title: 'Triggers', page: 'triggers.md', source: /^src\/triggers\// },
  { title: 'Changes', page: 'changes.md', source: /^src\/changes\// },
  { title: 'Keys', page: 'keys.md', source: /^src\/key\// },
  { title: 'Codecs', page: 'codecs.md', source: /^src\/codec\// },
  { title: 'Operations', page: 'operations.md', source: /^src\/(backup\/|admin\/|reports\.)/ },
  { title: 'Errors', page: 'errors.md', source: /^src\/errors\./ },
  { title: 'Live objects', page: 'live.md', source: /^src\/live\// },
  { title: 'Relations', page: 'relations.md', source: /^src\/relation\// },
  { title: 'The LRU cache', page: 'lru.md', source: /^src\/lru\// },
  { title: 'Files', page: 'files.md', source: /^src\/files\// },
  { title: 'Mirrors', page: 'mirror.md', source: /^src\/mirror\// },
  { title: 'Testing', page: 'testing.md', source: /^src\/testing\// },
  { title: 'Adapters', page: 'adapters.md', source: /^src\/adapters\// },
]
