import { setTimeout as sleep } from 'node:timers/promises'
import type { Database } from 'cairnkv'
import { heading, say } from './report.mjs'

const LIFE_MS = 500

export async function expire(db: Database): Promise<void> {
  heading('An expiring record')
  const notices = await db.store<string, string>('notices')
  await notices.put('Paris', 'Bridge closed', { ttl: LIFE_MS })
  say(`Now: ${await notices.get('Paris')}`)
  await sleep(LIFE_MS + 50)
  say(`After ${LIFE_MS} ms: ${await notices.get('Paris')}`)
}
