// The numbers that `crates/binding` knows too.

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
  Write = 20,
  Commit = 21,
  Release = 22,
  BeginSavepoint = 23,
  EndSavepoint = 24,
  Touch = 25,
  ExpectScan = 26,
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

export const enum Status {
  Pending = -1,
  Failed = -2,
  Oversized = -3,
}

export const enum ReplyStatus {
  Succeeded = 0,
  Failed = 1,
  HandedBack = 2,
}

export const enum Layout {
  /** A request's kind, mode, handle and reply id. */
  HeaderBytes = 10,
  ReplyIdAt = 6,
  /** A record's dictionary, version and expiry, which follow its value. */
  DetailBytes = 20,
  VersionAt = 4,
  ExpiryAt = 12,
}
