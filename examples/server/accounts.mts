// Users, found by their email and city, and logins that expire by themselves.
import { createHash, randomBytes, scrypt, timingSafeEqual } from 'node:crypto'
import { promisify } from 'node:util'
import { CairnError, type Database } from 'cairnkv'
import { z } from 'zod'
import { HttpError } from './http.mjs'

export const Credentials = z.object({ email: z.email().max(254).toLowerCase(), password: z.string().min(8) })
export const SignUp = Credentials.extend({
  name: z.string().min(1).max(100),
  city: z.string().min(1).max(100),
})

interface User extends Omit<z.infer<typeof SignUp>, 'password'> {
  salt: Uint8Array
  hash: Uint8Array
}

const hashOf = (password: string, salt: Uint8Array) =>
  promisify(scrypt)(password, salt, 32) as Promise<Buffer>
/** Logins are kept under a digest, so that a backup holds no token that works. */
const keyOf = (token: string) => createHash('sha256').update(token).digest()

export async function openAccounts(db: Database, loginMs: number) {
  const users = await db.store<User, string>('users', {
    indexes: { email: { on: 'email', unique: true }, city: 'city' },
  })
  const logins = await db.store<string, Uint8Array>('logins', { codec: 'string', ttl: loginMs })

  return {
    async signUp({ password, ...profile }: z.infer<typeof SignUp>) {
      const salt = randomBytes(16)
      try {
        return { id: await users.insert({ ...profile, salt, hash: await hashOf(password, salt) }) }
      } catch (error) {
        if (error instanceof CairnError && error.code === 'UNIQUE_VIOLATION')
          throw new HttpError(409, 'that email has an account; log in instead')
        throw error
      }
    },

    async logIn({ email, password }: z.infer<typeof Credentials>) {
      const [found] = await users.by('email').entries({ eq: email }).toArray()
      // Hashing either way makes an unknown email take as long as a wrong password.
      const hash = await hashOf(password, found?.[1].salt ?? randomBytes(16))
      if (!found || !timingSafeEqual(hash, found[1].hash)) throw new HttpError(401, 'wrong email or password')
      const token = randomBytes(24).toString('base64url')
      await logins.put(keyOf(token), found[0])
      return { token }
    },

    async logOut(token: string) {
      return { loggedOut: await logins.delete(keyOf(token)) }
    },

    async whoIs(token: string) {
      const id = await logins.get(keyOf(token))
      const user = id === undefined ? undefined : await users.get(id)
      if (!user) throw new HttpError(401, 'log in, and send the token as Authorization: Bearer <token>')
      return { id, name: user.name, email: user.email, city: user.city }
    },

    async livingIn(city: string) {
      const found = await users.by('city').entries({ eq: city, limit: 100 }).toArray()
      return found.map(([id, { name }]) => ({ id, name }))
    },
  }
}
