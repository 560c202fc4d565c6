export const NOT_LISTED = -1

/** A set of short-lived members that know their own place in it. A `Set` would hash each, and keep rehashing. */
export class Roster<Member extends { rosterIndex: number }> {
  readonly #members: (Member | undefined)[] = []
  readonly #vacancies: number[] = []

  add(member: Member): void {
    member.rosterIndex = this.#vacancies.pop() ?? this.#members.length
    this.#members[member.rosterIndex] = member
  }

  delete(member: Member): void {
    if (member.rosterIndex === NOT_LISTED) return
    this.#members[member.rosterIndex] = undefined
    this.#vacancies.push(member.rosterIndex)
    member.rosterIndex = NOT_LISTED
  }

  all(): Member[] {
    return this.#members.filter((member) => member !== undefined)
  }
}
