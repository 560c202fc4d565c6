// The observable form of a value. Invariant: a node has one parent, as in the stored record, so it has one path.
import { setField } from '../data.js'
import { CairnError } from '../errors.js'
import {
  ABSENT,
  build,
  copy,
  type Fields,
  hasNamedSlots,
  type Kind,
  kindOf,
  same,
  slotsOf,
} from './values.js'

export interface Edit {
  path: unknown[]
  value: unknown
  previous: unknown
}

export interface Owner {
  /** Runs `apply`, which changes what is at `path` and says how, or throws to refuse it. */
  edit(path: unknown[], apply: () => Edit | undefined): void
}

const ARRAY_WRITERS = new Set<unknown>([
  'copyWithin',
  'fill',
  'pop',
  'push',
  'reverse',
  'shift',
  'sort',
  'splice',
  'unshift',
])
const nodes = new WeakMap<object, TreeNode>()

export function nodeOf(value: unknown): TreeNode | undefined {
  return nodes.get(value as object)
}

function refuse(what: string): never {
  throw new CairnError(
    'INVALID_VALUE',
    `a live object cannot ${what}, since that cannot be stored; assign plain fields`,
  )
}

const present = (item: unknown): unknown => (item === ABSENT ? undefined : item)

export class TreeNode {
  /** What callers hold: a proxy, or a real Map or Set whose writing methods are replaced. */
  readonly face: object
  readonly raw: object
  readonly #kind: Kind
  #parent: TreeNode | undefined
  #slotHint: unknown

  constructor(
    model: unknown,
    readonly owner?: Owner,
  ) {
    this.#kind = kindOf(model)!
    this.raw = build(model, [])
    this.face = this.#kind === 'map' || this.#kind === 'set' ? this.#collection() : this.#proxy()
    nodes.set(this.face, this)
  }

  /** The record that it is part of, unless it has been replaced or removed. */
  get record(): Owner | undefined {
    return this.owner ?? this.#parent?.record
  }

  /** Makes it equal to `target` in place, so that nested objects stay the ones that callers hold. */
  become(target: unknown, path: unknown[], edits: Edit[]): void {
    if (same(this.raw, target)) return
    if (!this.#alignsWith(target)) {
      const previous = copy(this.raw)
      const spare = slotsOf(this.raw)
        .map(([, item]) => item)
        .filter(nodeOf)
      const reuse = (item: unknown): unknown => {
        const at = kindOf(item) ? spare.findIndex((each) => same(each, item)) : -1
        return at < 0 ? item : spare.splice(at, 1)[0]
      }
      this.#fill(
        slotsOf(target).map(([slot, item]) => [slot, reuse(item)]),
        new Set(),
      )
      edits.push({ path, value: this.face, previous })
      return
    }
    const wanted = new Map(slotsOf(target))
    for (const slot of new Set([...slotsOf(this.raw).map(([each]) => each), ...wanted.keys()])) {
      const [old, item] = [this.#read(slot), wanted.has(slot) ? wanted.get(slot) : ABSENT]
      const child = nodeOf(old)
      if (child && child.#kind === kindOf(item)) child.become(item, [...path, slot], edits)
      else if (!same(old, item))
        edits.push({ path: [...path, slot], value: this.#put(slot, item), previous: present(old) })
    }
  }

  /** Whether each slot still means the same item, so that they can be updated one by one. */
  #alignsWith(target: unknown): boolean {
    if (this.#kind !== 'array')
      return this.#kind !== 'set' && hasNamedSlots(this.raw) && hasNamedSlots(target)
    const [items, wanted] = [this.raw as unknown[], target as unknown[]]
    if (items.length !== wanted.length) return false
    const changed = [...items.keys()].filter((at) => kindOf(items[at]) && !same(items[at], wanted[at]))
    return !changed.some((from) => changed.some((to) => same(items[from], wanted[to])))
  }

  #path(): unknown[] {
    const parent = this.#parent
    if (!parent) return []
    if (parent.#kind === 'set') this.#slotHint = this.face
    else if (parent.#read(this.#slotHint) !== this.face)
      this.#slotHint = slotsOf(parent.raw).find(([, item]) => item === this.face)?.[0]
    return [...parent.#path(), this.#slotHint]
  }

  #read(slot: unknown): unknown {
    const { raw } = this
    if (raw instanceof Map) return raw.has(slot) ? raw.get(slot) : ABSENT
    return Object.hasOwn(raw, slot as string) ? (raw as Fields)[slot as string] : ABSENT
  }

  #put(slot: unknown, value: unknown): unknown {
    const { raw } = this
    this.#release(this.#read(slot))
    if (value === ABSENT) {
      if (raw instanceof Map) Map.prototype.delete.call(raw, slot)
      else Reflect.deleteProperty(raw, slot as string)
      return undefined
    }
    const item = this.#adopt(value, new Set())
    if (raw instanceof Map) Map.prototype.set.call(raw, slot, item)
    else setField(raw, slot, item)
    return item
  }

  #release(item: unknown): void {
    const child = nodeOf(item)
    if (child && child.#parent === this) child.#parent = undefined
  }

  /** A node that is in no record moves here. Anything else is copied. */
  #adopt(value: unknown, placed: Set<TreeNode>): unknown {
    if (!kindOf(value)) return copy(value)
    const known = nodeOf(value)
    const node = known && this.record && !known.record && !placed.has(known) ? known : new TreeNode(value)
    placed.add(node)
    node.#parent = this
    node.#fill(slotsOf(value), placed)
    return node.face
  }

  #fill(slots: [unknown, unknown][], placed: Set<TreeNode>): void {
    const { raw } = this
    for (const [, item] of slotsOf(raw)) this.#release(item)
    if (raw instanceof Map) Map.prototype.clear.call(raw)
    else if (raw instanceof Set) Set.prototype.clear.call(raw)
    else if (Array.isArray(raw)) raw.length = 0
    for (const [slot, value] of slots) {
      const item = this.#adopt(value, placed)
      if (raw instanceof Map) Map.prototype.set.call(raw, slot, item)
      else if (raw instanceof Set) Set.prototype.add.call(raw, item)
      else setField(raw, slot, item)
    }
  }

  #edit(below: unknown[], apply: () => Omit<Edit, 'path'> | undefined): void {
    const { record } = this
    if (!record) return void apply()
    const path = [...this.#path(), ...below]
    record.edit(path, () => {
      const edit = apply()
      return edit && { path, ...edit }
    })
  }

  #assign(slot: unknown, value: unknown): void {
    const old = this.#read(slot)
    const plain = copy(value)
    if (Object.is(old, value) || (!kindOf(value) && same(old, plain))) return
    this.#edit([slot], () => {
      const item = this.#put(slot, this.record ? value : plain)
      return same(old, plain) ? undefined : { value: item, previous: present(old) }
    })
  }

  /** Runs a method that may touch many slots as one change, on a draft, so that a throw changes nothing. */
  #rewrite<Draft, Result>(change: (draft: Draft) => Result): Result {
    const before = slotsOf(this.raw)
    const draft = build(this.raw, before)
    const result = change(draft as Draft)
    const after = slotsOf(draft)
    if (after.length !== before.length || after.some(([, item], at) => !Object.is(item, before[at][1]))) {
      const [previous, plain] = [copy(this.raw), copy(draft)]
      this.#edit([], () => {
        this.#fill(this.record ? after : slotsOf(plain), new Set())
        return same(previous, plain) ? undefined : { value: this.face, previous }
      })
    }
    return (result as unknown) === draft ? (this.face as Result) : result
  }

  #collection(): object {
    const { raw } = this
    const clear = (): void => this.#rewrite((draft: Set<unknown>) => draft.clear())
    const methods =
      raw instanceof Map
        ? {
            clear,
            set: (slot: unknown, value: unknown) => (this.#assign(slot, value), raw),
            delete: (slot: unknown) => raw.has(slot) && (this.#assign(slot, ABSENT), true),
          }
        : {
            clear,
            add: (item: unknown) => this.#rewrite((draft: Set<unknown>) => draft.add(item)),
            delete: (item: unknown) => this.#rewrite((draft: Set<unknown>) => draft.delete(item)),
          }
    for (const [name, value] of Object.entries(methods)) Object.defineProperty(raw, name, { value })
    return raw
  }

  #proxy(): object {
    const isArray = this.#kind === 'array'
    const write = (field: string | symbol, value: unknown): true => {
      if (typeof field === 'symbol') refuse('have a symbol as a field')
      if (!isArray) this.#assign(field, value)
      else if (field === 'length') this.#rewrite((draft: unknown[]) => (draft.length = value as number))
      else if (/^(0|[1-9]\d*)$/.test(field)) this.#assign(Number(field), value)
      else refuse(`have the field ${JSON.stringify(field)} on an array`)
      return true
    }
    const traps: ProxyHandler<object> = {
      set: (_, field, value) => write(field, value),
      deleteProperty: (_, field) => write(field, ABSENT),
      defineProperty: (_, field, descriptor) =>
        'value' in descriptor && descriptor.configurable !== false
          ? write(field, descriptor.value)
          : refuse('have an accessor or a fixed field'),
      setPrototypeOf: () => refuse('change its prototype'),
      preventExtensions: () => refuse('be frozen or sealed'),
    }
    if (isArray) {
      traps.get = (raw, field): unknown => {
        const found: unknown = Reflect.get(raw, field)
        if (!ARRAY_WRITERS.has(field)) return found
        return (...args: unknown[]) =>
          this.#rewrite((draft) => Reflect.apply(found as () => unknown, draft, args))
      }
    }
    return new Proxy(this.raw, traps)
  }
}
