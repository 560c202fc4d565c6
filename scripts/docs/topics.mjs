// Which page of the manual explains an export, by where the export is declared. The first match wins, and
// the reference has its sections in this order.

/** @typedef {{ title: string, page: string, source: RegExp }} Topic `page` is from docs/. */

/** @type {Topic[]} */
export const topics = [
  {
    title: 'Databases',
    page: 'stores.md#opening',
    source: /^src\/db\/(open|connect|database|store\/description)\./,
  },
  { title: 'Stores', page: 'stores.md#stores', source: /^src\/(db\/store\/(?!counters)|native\/)/ },
  { title: 'Scans', page: 'stores.md#scans', source: /^src\/db\/scan\// },
  { title: 'Counters', page: 'stores.md#counters', source: /^src\/db\/store\/counters\./ },
  { title: 'Transactions', page: 'transactions.md', source: /^src\/db\/transaction\// },
  { title: 'Indexes', page: 'indexes.md', source: /^src\/(db\/indexes\/|util\/field-path)/ },
  { title: 'Queries', page: 'queries.md', source: /^src\/db\/query\// },
  { title: 'Triggers', page: 'triggers.md', source: /^src\/db\/triggers\// },
  { title: 'Changes', page: 'changes.md', source: /^src\/db\/changes\// },
  { title: 'Keys', page: 'keys.md', source: /^src\/(encoding\/key\/|util\/key-types)/ },
  { title: 'Codecs', page: 'codecs.md', source: /^src\/encoding\/codec\// },
  {
    title: 'Operations',
    page: 'operations.md',
    source: /^src\/(db\/backup\/|layers\/admin\/|db\/reports\.)/,
  },
  { title: 'Errors', page: 'errors.md', source: /^src\/util\/errors\./ },
  { title: 'Live objects', page: 'live.md', source: /^src\/layers\/live\// },
  { title: 'Relations', page: 'relations.md', source: /^src\/layers\/relation\// },
  { title: 'The LRU cache', page: 'lru.md', source: /^src\/layers\/lru\// },
  { title: 'Files', page: 'files.md', source: /^src\/layers\/files\// },
  { title: 'Mirrors', page: 'mirror.md', source: /^src\/layers\/mirror\// },
  { title: 'Testing', page: 'testing.md', source: /^src\/layers\/testing\// },
  { title: 'Adapters', page: 'adapters.md', source: /^src\/layers\/(level|keyv|unstorage|shared)\// },
]
