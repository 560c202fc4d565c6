// Moves a dump's frames out of and into the addon, which makes and checks them.
import { newHandle } from '../../native/handles.js'
import { type Bytes, withOwnMessage } from '../../native/message.js'
import { asNothing, release, request, scratch, sendForNumber } from '../../native/port.js'
import { Mode, Request } from '../../native/protocol.js'
import { CairnError, checkSignal } from '../../util/errors.js'
import { callable, type Rules, signal } from '../../util/options.js'
import type { Connection } from '../session/connection.js'
import { SnapshotHandle } from '../session/snapshot-handle.js'
import { FrameBuffer } from './frame-buffer.js'

/** Options of `backup`, `dump` and `restore`. */
export interface CopyOptions {
  /** Called as records are copied. */
  onProgress?: (progress: { done: number; total: number }) => void
  /** Stops the work with `ABORTED`, and removes what it has made. */
  signal?: AbortSignal
}

/** What a backup or a dump holds. */
export interface Copied {
  /** Of all stores, counters and relations together. */
  records: number
}

export const copyRules: Rules<CopyOptions> = { onProgress: callable, signal }

/** A response ends with the records done and their total. */
const PROGRESS_BYTES = 16
/** A frame's length and checksum. */
const FRAMING_BYTES = 12
/** A frame ends with the row that fills it, and the largest is a change with two values. */
const MAX_FRAME_BYTES = 1 << 30
const START = Buffer.from('\x01cairndmp', 'latin1')

function report({ view }: Bytes, length: number, { onProgress }: CopyOptions): number {
  const [done, total] = [0, 8].map((at) => view.getFloat64(length - PROGRESS_BYTES + at, true))
  onProgress?.({ done, total })
  return done
}

function checkGoingOn(connection: Connection, options: CopyOptions): void {
  checkSignal(options.signal)
  connection.checkOpen()
}

/** The frames of one snapshot, each valid until the next is asked for. `copied` is kept up to date. */
export async function* exportFrames(
  connection: Connection,
  options: CopyOptions,
  copied: Copied,
): AsyncGenerator<Buffer> {
  checkGoingOn(connection, options)
  const handle = newHandle()
  await sendForNumber(
    scratch.begin(Request.BeginExport, Mode.HereIfQuick, connection.handle).u32(handle),
    asNothing,
  )
  const held = new SnapshotHandle(handle, connection, copied)
  const buffer = new FrameBuffer()
  try {
    for (;;) {
      checkGoingOn(connection, options)
      const frame = await connection.request(
        scratch.begin(Request.Frame, Mode.Background, handle),
        (response, length) => {
          buffer.clear().append(response.buffer.subarray(0, length - PROGRESS_BYTES))
          if (length > PROGRESS_BYTES) copied.records = report(response, length, options)
          return buffer.bytes
        },
      )
      if (frame.length === 0) return
      yield frame
    }
  } finally {
    held.release()
  }
}

/** Gives the function that fills the database, which from now until that succeeds is unusable. */
export async function claimForImport(
  database: number,
): Promise<(frames: AsyncIterable<Buffer>, options: CopyOptions) => Promise<void>> {
  const handle = newHandle()
  await sendForNumber(scratch.begin(Request.BeginImport, Mode.Background, database).u32(handle), asNothing)
  return async (frames, options) => {
    const send = (frame: Uint8Array, reported: CopyOptions): number | Promise<number> => {
      checkSignal(options.signal)
      return withOwnMessage((own) =>
        request(own.begin(Request.Frame, Mode.Background, handle).raw(frame), (response, length) =>
          report(response, length, reported),
        ),
      )
    }
    try {
      for await (const frame of frames) await send(frame, options)
      await send(new Uint8Array(), {})
    } finally {
      release(handle)
    }
  }
}

/** Cuts a stream of bytes at its frames' ends. Each frame is valid until the next is asked for. */
export async function* splitFrames(
  source: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
): AsyncGenerator<Buffer> {
  const frame = new FrameBuffer()
  let needed = 4 + START.length
  let [isFirst, hasLength] = [true, false]
  for await (const chunk of source) {
    if (!ArrayBuffer.isView(chunk)) throw badDump('it was read as text; read it without an encoding')
    let rest = new Uint8Array(chunk.buffer, chunk.byteOffset, chunk.byteLength)
    while (rest.length > 0) {
      const part = rest.subarray(0, needed - frame.length)
      rest = rest.subarray(part.length)
      if (frame.append(part).length < needed) break
      if (hasLength) {
        yield frame.bytes
        frame.clear()
        needed = 4
      } else {
        needed = frame.bytes.readUInt32LE() + FRAMING_BYTES
        if (isFirst && (!frame.bytes.subarray(4).equals(START) || needed < frame.length))
          throw badDump('it does not start as a cairnkv dump does')
        if (needed > MAX_FRAME_BYTES) throw badDump('a frame is impossibly long')
        isFirst = false
      }
      hasLength = !hasLength
    }
  }
  if (frame.length > 0) throw badDump('it is cut off')
}

function badDump(problem: string): CairnError {
  return new CairnError(
    'CORRUPTED',
    `the dump cannot be used: ${problem}. Nothing was restored; get a whole copy of it`,
  )
}
