import { once } from 'node:events'
import { connect, createServer } from 'node:net'

/**
 * A faulty network in front of the test server. It runs on the test's own event loop, so a call
 * that blocked the loop would never be answered. Open `url` in place of the server's.
 */
export async function startRelay(t, serverUrl) {
  const { hostname, port } = new URL(serverUrl)
  const links = new Set()
  let state = 'open'
  let answersLeft = Infinity
  let onLoss
  let awaitsCommit = false

  function cut(next = 'open') {
    state = next
    for (const link of links) link.end()
  }

  const listener = createServer({ noDelay: true }, (client) => {
    if (state === 'closed') return client.destroy()
    const server = connect({ host: hostname, port: Number(port), noDelay: true })
    const link = {
      end() {
        links.delete(link)
        client.destroy()
        server.destroy()
      },
    }
    links.add(link)
    relay.mostConnections = Math.max(relay.mostConnections, links.size)
    for (const socket of [client, server]) socket.on('error', link.end).on('close', link.end)
    let committing = false
    client.on('data', (data) => {
      committing ||= awaitsCommit && data.includes('COMMIT\0')
      if (state === 'open') server.write(data)
    })
    server.on('data', (data) => {
      if (committing) cut('closed')
      else if (--answersLeft === 0) onLoss()
      else if (state === 'open') client.write(data)
    })
  }).listen(0, '127.0.0.1')
  await once(listener, 'listening')
  t.teardown(() => {
    cut('closed')
    listener.close()
  })

  const url = new URL(serverUrl)
  url.port = listener.address().port
  const relay = {
    url: url.href,
    mostConnections: 0,
    /** Drops every connection, and turns new ones away. */
    close: () => cut('closed'),
    /** Keeps the connections, and loses everything that is sent over them. */
    silence: () => void (state = 'silent'),
    /** Drops what is left of the old connections, and lets new ones through. */
    mend() {
      awaitsCommit = false
      answersLeft = Infinity
      cut()
    },
    /** Closes in place of the answer to the next COMMIT. No count finds it: answers split and merge in transit. */
    loseCommitAnswer: () => void (awaitsCommit = true),
    /** Resolves on dropping every connection in place of the `nth` answer, whose request has taken effect. */
    loseAnswer(nth, { stayClosed = false } = {}) {
      answersLeft = nth
      return new Promise((resolve) => (onLoss = () => resolve(cut(stayClosed ? 'closed' : 'open'))))
    },
  }
  return relay
}
