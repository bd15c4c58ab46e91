/** An `error` keeps Tidbit or one of its indexes from working. A `warning` costs speed or space, or soon will. */
export type Verdict =
  | { level: 'ok'; message: string; remedy?: undefined }
  | { level: 'warning' | 'error'; message: string; remedy: string };

export type Finding = Verdict & { check: string };

export function ok(message: string): Verdict {
  return { level: 'ok', message };
}

export function warning(message: string, remedy: string): Verdict {
  return { level: 'warning', message, remedy };
}

export function error(message: string, remedy: string): Verdict {
  return { level: 'error', message, remedy };
}

/** The problems, or else the good news. */
export function unlessAny(problems: Verdict[], message: string): Verdict[] {
  return problems.length > 0 ? problems : [ok(message)];
}
