import type { Agent } from '../agent/agent.js';
import type { Report } from '../router/commands/reports.js';
import { SqlError } from '../wire/sql-error.js';

/** `SHOW tidbit.checkpoint`, by which `tidbit checkpoint` asks. It is for the role that the proxy itself logs in as. */
export function checkpointReport(agent: Agent, role: string): Report {
  return {
    columns: {
      table: 'text',
      rows: 'int8',
      groups: 'int8',
      groups_written: 'int8',
      bytes_written: 'int8',
      ms: 'int8',
      problem: 'text',
    },
    async rows({ user }) {
      if (user !== role) {
        throw new SqlError('42501', 'permission denied to write a tidbit checkpoint', {
          hint: 'Log in as the role that the proxy uses.',
        });
      }
      return (await agent.checkpoint()).map(({ table, rows, groups, newGroups, bytes, ms, problem }) => ({
        cells: [table, rows, groups, newGroups, bytes, ms, problem ?? null],
      }));
    },
  };
}
