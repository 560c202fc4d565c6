// Runs handlers: all of them even when one throws, so that none depends on the others' good behaviour.
import { readKey } from '../../encoding/key/index.js'
import { CairnError, messageOf } from '../../util/errors.js'
import { interruptible } from '../../util/interruptible.js'
import type { Session } from '../session/session.js'
import { isPromise } from '../store/schema.js'
import type { RawValue } from '../store/table.js'
import { DEFAULT_TIMEOUT_MS } from '../transaction/session.js'
import type { Trigger } from './registry.js'
import type { TriggerOp } from './types.js'

export interface TriggerCall {
  op: TriggerOp
  key: Buffer
  value: RawValue | undefined
  previous: RawValue | undefined
}

function eventFor({ scope }: Trigger, { op, key, value, previous }: TriggerCall): object {
  const { table, prefix } = scope
  const shown = readKey(key, prefix.length, key.length)
  return {
    op,
    key: shown,
    value: value && table.decode(key, value),
    previous: previous && table.decode(key, previous),
  }
}

function callBefore(trigger: Trigger, occurrence: TriggerCall, session: Session): unknown {
  return trigger.handler({ ...eventFor(trigger, occurrence), tx: session.transaction })
}

export async function fireBefore(
  triggers: Trigger[],
  occurrence: TriggerCall,
  session: Session,
): Promise<void> {
  const vetoes: unknown[] = []
  for (const trigger of triggers) {
    try {
      const work = callBefore(trigger, occurrence, session)
      if (isPromise(work)) await interruptible(work, { timeout: { after: DEFAULT_TIMEOUT_MS, error: stuck } })
    } catch (veto) {
      vetoes.push(veto)
    }
  }
  throwVetoes(vetoes)
}

export function fireBeforeSync(triggers: Trigger[], occurrence: TriggerCall, session: Session): void {
  const vetoes: unknown[] = []
  for (const trigger of triggers) {
    try {
      const work = callBefore(trigger, occurrence, session)
      if (!isPromise(work)) continue
      work.then(undefined, () => {})
      throw new CairnError(
        'SYNC_UNSUPPORTED',
        'getSync cannot wait for an asynchronous before trigger; use get',
      )
    } catch (veto) {
      vetoes.push(veto)
    }
  }
  throwVetoes(vetoes)
}

/** Never rejects. It runs without a pause for as long as the handlers are synchronous. */
export async function fireAfter(
  triggers: Trigger[],
  occurrence: TriggerCall,
  { connection }: Session,
): Promise<void> {
  for (const trigger of triggers) {
    try {
      const work = trigger.handler(eventFor(trigger, occurrence))
      if (isPromise(work)) await work
    } catch (error) {
      connection.report(error)
    }
  }
}

function throwVetoes(vetoes: unknown[]): void {
  if (vetoes.length === 1) throw vetoes[0]
  if (vetoes.length > 1)
    throw new AggregateError(vetoes, `${vetoes.length} triggers refused: ${vetoes.map(messageOf).join('; ')}`)
}

function stuck(): CairnError {
  return new CairnError(
    'BUSY',
    `a before trigger took over ${DEFAULT_TIMEOUT_MS} ms; it must write through the tx that it is given`,
  )
}
