import { GROUP_BYTES_TARGET, GROUP_ROWS } from './group/format.js';
import type { StoredGroup } from './stored-group.js';

/** Groups of up to `rows` live rows merge once there are `groups` of them. A merge lifts rows out of their tier. */
const TIERS = [
  { rows: GROUP_ROWS / 64, groups: 4 },
  { rows: GROUP_ROWS / 16, groups: 4 },
  { rows: GROUP_ROWS / 4, groups: 4 },
  { rows: GROUP_ROWS / 2, groups: 2 },
];

/**
 * The groups to rewrite as one, or none. A row climbs through few tiers, and a group is rewritten alone only once more
 * of its rows have died than remain, so the work stays in proportion to the changes.
 */
export function chooseMerge(groups: readonly StoredGroup[]): StoredGroup[] {
  const small = groups.filter(({ liveRows, bytes }) => liveRows <= GROUP_ROWS / 2 && bytes < GROUP_BYTES_TARGET / 4);
  let floor = 0;
  for (const tier of TIERS) {
    const peersByPart = new Map<number, StoredGroup[]>();
    for (const group of small) {
      if (group.liveRows <= floor || group.liveRows > tier.rows) continue;
      const peers = [...(peersByPart.get(group.part) ?? []), group];
      if (peers.length === tier.groups) return peers;
      peersByPart.set(group.part, peers);
    }
    floor = tier.rows;
  }
  const mostlyDead = groups.find(({ liveRows, group }) => liveRows * 2 < group.rows);
  return mostlyDead ? [mostlyDead] : [];
}
