// Which page of the manual explains an export, by where the export is declared. The first match wins, and
// the reference has its sections in this order.

/** @typedef {{ title: string, page: string, source: RegExp }} Topic `page` is from docs/. */

/** @type {Topic[]} */
export const topics = [
  {
    title: 'Databases',
    page: 'guides/stores.md#opening',
    source: /^src\/db\/(open|connect|database|store\/description)\./,
  },
  { title: 'Stores', page: 'guides/stores.md#stores', source: /^src\/(db\/store\/(?!counters)|native\/)/ },
  { title: 'Scans', page: 'guides/stores.md#scans', source: /^src\/db\/scan\// },
  { title: 'Counters', page: 'guides/stores.md#counters', source: /^src\/db\/store\/counters\./ },
  { title: 'Transactions', page: 'guides/transactions.md', source: /^src\/db\/transaction\// },
  { title: 'Indexes', page: 'guides/indexes.md', source: /^src\/(db\/indexes\/|util\/field-path)/ },
  { title: 'Queries', page: 'guides/queries.md', source: /^src\/db\/query\// },
  { title: 'Triggers', page: 'guides/triggers.md', source: /^src\/db\/triggers\// },
  { title: 'Changes', page: 'guides/changes.md', source: /^src\/db\/changes\// },
  { title: 'Versions', page: 'guides/versions.md', source: /^src\/db\/versions\// },
  { title: 'Migrations', page: 'guides/migrations.md', source: /^src\/db\/migrations\// },
  { title: 'Keys', page: 'reference/keys.md', source: /^src\/(encoding\/key\/|util\/key-types)/ },
  { title: 'Codecs', page: 'reference/codecs.md', source: /^src\/encoding\/codec\// },
  {
    title: 'Operations',
    page: 'guides/operations.md',
    source: /^src\/(db\/backup\/|layers\/admin\/|db\/reports\.)/,
  },
  { title: 'Errors', page: 'reference/errors.md', source: /^src\/util\/errors\./ },
  { title: 'Live objects', page: 'guides/live.md', source: /^src\/layers\/live\// },
  { title: 'Relations', page: 'guides/relations.md', source: /^src\/layers\/relation\// },
  { title: 'The LRU cache', page: 'guides/lru.md', source: /^src\/layers\/lru\// },
  { title: 'Files', page: 'guides/files.md', source: /^src\/layers\/files\// },
  { title: 'Mirrors', page: 'guides/mirror.md', source: /^src\/layers\/mirror\// },
  { title: 'Testing', page: 'guides/testing.md', source: /^src\/layers\/testing\// },
  { title: 'Adapters', page: 'guides/adapters.md', source: /^src\/layers\/(level|keyv|unstorage|shared)\// },
]
