import { withRoom } from '../arrays.js';
import type { Hits, SelectQuery } from '../query.js';
import { COST } from './costs.js';
import { planFor } from './plan.js';
import { prepare } from './predicate.js';
import type { Scan } from './scan.js';
import { TopRows } from './top-rows.js';

export function selectRows(scan: Scan, { filter, maxHits, top }: SelectQuery): Hits | undefined {
  const predicate = prepare(filter, scan.handle.storages);
  if (top && top.order.length > 0 && top.count > 0) {
    return new TopRows(scan, top.order, top.count, top.ties ?? true, maxHits).find(predicate);
  }

  const wanted = top?.count ?? Infinity;
  let ctids = new Float64Array(8);
  let length = 0;
  for (const group of scan.groups()) {
    const found = scan.select(group, planFor(predicate, group));
    if (found === 0) continue;
    const taken = Math.min(found, wanted - length);
    if (length + taken > maxHits) return undefined;
    if (taken > 0) {
      scan.pace(found * COST.hit);
      ctids = withRoom(ctids, length + taken);
      ctids.set(group.ctidsOf(group.lane.selection, taken), length);
      length += taken;
    }
    if (taken < found) return { ctids: ctids.subarray(0, length), complete: false };
  }
  return { ctids: ctids.subarray(0, length), complete: true };
}
