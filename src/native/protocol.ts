// Generated from protocol.json. Edit that file, and run `node scripts/protocol.mjs`.

/** What a request asks for. Every kind from `Get` up is a read. */
export const enum Request {
  Open = 1,
  Destroy = 2,
  Close = 3,
  Flush = 4,
  Stats = 5,
  Verify = 6,
  Compact = 7,
  Begin = 8,
  GenerateKey = 9,
  OfferDictionary = 10,
  FindDictionary = 11,
  StoreId = 12,
  Resume = 13,
  Watch = 14,
  BeginExport = 15,
  BeginImport = 16,
  Sequence = 17,
  BeginRetry = 18,
  FoldCase = 39,
  Write = 20,
  Commit = 21,
  Release = 22,
  BeginSavepoint = 23,
  EndSavepoint = 24,
  Touch = 25,
  PrefetchScan = 26,
  AwaitTurn = 27,
  AwaitChanges = 30,
  TakeChanges = 31,
  Frame = 32,
  Get = 40,
  GetMany = 41,
  Scan = 42,
  Count = 43,
  FindStore = 44,
  Describe = 45,
  Changes = 46,
  CheckIndex = 47,
  FindDrop = 52,
}

/** Where a request runs. */
export const enum Mode {
  /** On this thread. A read that would wait for the network is refused; a transaction's write may be answered later. */
  Here = 0,
  /** On this thread, unless the database would keep it waiting. */
  HereIfQuick = 1,
  Background = 2,
  /** Like `Here`, but it may be left for later. If it then fails, the transaction's next request says so. */
  Unanswered = 3,
  /** Takes the place of a transaction's write that was refused as stale. */
  Amending = 4,
}

/** What a call returns in place of the length of a response. */
export const enum Status {
  /** The reply comes later, through `collect`. */
  Pending = -1,
  /** `take` gives the error. */
  Failed = -2,
  /** The response does not fit the output buffer, and `take` gives it. */
  Oversized = -3,
}

/** How a request ended that is answered later. */
export const enum ReplyStatus {
  Succeeded = 0,
  Failed = 1,
  /** The write was encoded for other indexes, and the reply holds its ops. */
  HandedBack = 2,
}

/** Sizes and offsets, in bytes. */
export const enum Layout {
  /** A request's kind, mode, handle and reply id. */
  HeaderBytes = 10,
  ReplyIdAt = 6,
  /** A record's dictionary, version, expiry and store version, which follow its value. */
  DetailBytes = 24,
  VersionAt = 4,
  ExpiryAt = 12,
  StoreVersionAt = 20,
}

/** Sizes within a change, in bytes. */
export const enum ChangeLayout {
  PositionBytes = 12,
  /** The details of a record, without its store version. */
  DetailBytes = 20,
  /** A change's time and store id, which only the core reads. */
  HeaderBytes = 14,
}

/** The first byte of an op. */
export const enum Tag {
  Fence = 20,
  Put = 1,
  RequireVersion = 16,
  Delete = 2,
  Expire = 3,
  Add = 4,
  Clear = 5,
  Create = 6,
  Drop = 7,
  Backfill = 8,
  Alter = 9,
  KeepChanges = 10,
  Naming = 14,
}

/** Where the rows of a lookup come from. It follows the index's name. */
export const enum LookupSource {
  /** The index, if no record is pending in it. */
  Index = 0,
  /** The same, if it has the version and the folding that follow. */
  Expected = 1,
  /** The index, and the rows that follow for its pending records. */
  Merged = 2,
  /** The rows that follow, and no index. */
  Given = 3,
}

/** What an op asks about the existence of its record or store. */
export const enum Presence {
  Any = 0,
  Required = 1,
  Forbidden = 2,
  /** A put is skipped, unless it replaces a record of an older store version. */
  Outdated = 3,
}

/** In place of the version that a record must have. */
export const enum Version {
  Any = -1,
  Absent = -2,
}

/** In place of a time to live in milliseconds. */
export const enum Ttl {
  Endless = -1,
  /** Keeps the expiry of the record that is replaced. */
  Kept = -2,
  /** An absolute expiry is sent as this number minus its time. */
  Until = -3,
}

/** Bits that a change adds to its store's kind. They are stored in the change log. */
export const enum KindFlag {
  HasAliases = 128,
}

/** What a change did. These numbers are stored in the change log. */
// prettier-ignore
export const CHANGE_ACTIONS = ['insert', 'update', 'delete', 'expire', 'clear', 'drop', 'rename', 'unalias'] as const

/** What a store holds. These numbers are stored in the change log, and hashed into store ids. */
// prettier-ignore
export const STORE_KINDS = ['store', 'counters', 'relation'] as const
