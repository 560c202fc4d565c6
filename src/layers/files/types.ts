import type { CodecOption } from '../../db/index.js'

/** How a directory's files are written and named. */
export interface DirectoryOptions<Value> {
  /** `'json'` by default. The directory does not remember it. */
  codec?: CodecOption<Value>
  /** Ends every file's name, such as `'.md'`, or `''` for none. By default it follows `codec`. */
  extension?: string
}

/** A store with string keys and one file for each. */
export interface Directory<Value = unknown> extends AsyncDisposable {
  /** The directory's absolute path, with symbolic links resolved. */
  readonly path: string
  /** The path of the file that holds a key, or would. */
  pathOf(key: string): string
  /** Reads one file with another codec. */
  get<Other = unknown>(key: string, options: { codec: CodecOption<Other> }): Promise<Other | undefined>
  /** A copy of the value, or `undefined`. It reflects this handle's earlier writes, awaited or not. */
  get(key: string, options?: { codec?: CodecOption<Value> }): Promise<Value | undefined>
  /** Writes one file with another codec. Its name stays the same. */
  put<Other>(key: string, value: Other, options: { codec: CodecOption<Other> }): Promise<void>
  /** Copies the value, replaces the file atomically, and resolves once that is synced. */
  put(key: string, value: Value, options?: { codec?: CodecOption<Value> }): Promise<void>
  /** Resolves to whether the key was there, once its removal is synced. */
  delete(key: string): Promise<boolean>
  /** The keys that start with `prefix`, in the order that a store gives them. */
  keys(options?: { prefix?: string }): Promise<string[]>
  /** Waits for every write that is under way, and rejects if one of them fails. */
  flush(): Promise<void>
  /** Refuses further calls and flushes. */
  close(): Promise<void>
}
