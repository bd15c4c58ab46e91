/** Locates a file that ships with the package, such as `sql/schema.sql`. It works from `src` and from `dist` alike. */
export function asset(path: string): URL {
  return new URL(`../${path}`, import.meta.url);
}
