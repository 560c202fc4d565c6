export const NOT_IN_SET = -1

/** A set of short-lived members that know their own place in it. A `Set` would hash each, and keep rehashing. */
export class SlotSet<Member extends { slot: number }> {
  readonly #members: (Member | undefined)[] = []
  readonly #vacancies: number[] = []

  add(member: Member): void {
    member.slot = this.#vacancies.pop() ?? this.#members.length
    this.#members[member.slot] = member
  }

  delete(member: Member): void {
    if (member.slot === NOT_IN_SET) return
    this.#members[member.slot] = undefined
    this.#vacancies.push(member.slot)
    member.slot = NOT_IN_SET
  }

  all(): Member[] {
    return this.#members.filter((member) => member !== undefined)
  }
}
