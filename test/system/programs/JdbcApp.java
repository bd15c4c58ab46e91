import java.math.BigDecimal;
import java.sql.*;
import java.time.*;
import java.util.*;

/** Takes its steps as ../applications.test.ts describes. */
public class JdbcApp {
  static final String FIND = "SELECT * FROM orders WHERE status = ? AND quantity = ? ORDER BY note, id";
  static final String COUNT =
      "SELECT count(*), sum(total), avg(quantity), max(placed_at) FROM orders WHERE status = ? AND quantity = ?";

  /** All that the current step has read. */
  static final List<Object> answer = new ArrayList<>();

  static Connection db;

  interface Work {
    void run() throws SQLException;
  }

  public static void main(String[] args) throws Exception {
    TimeZone.setDefault(TimeZone.getTimeZone("America/Sao_Paulo"));
    String url = "jdbc:postgresql://127.0.0.1:" + args[0] + "/" + args[1] + "?user=postgres";
    db = DriverManager.getConnection(url);

    // From the fifth run the driver names the statement, and then asks for binary results.
    step("every type, before and after the prepare threshold", Map.of("rows", 7), () -> {
      for (short quantity = 1; quantity <= 7; quantity++) {
        query("SELECT * FROM orders WHERE quantity = ? AND placed_at > ? AND placed_at < ? AND ship_on >= ? AND total < ?"
                + " AND gift = ? AND coupon <> ? AND status = ANY(?) AND id > ? AND email LIKE ? ORDER BY note, id",
            quantity, Timestamp.valueOf("2024-02-01 10:00:00.5"), OffsetDateTime.parse("2024-11-01T00:00+09:00"),
            LocalDate.of(2024, 3, 1), new BigDecimal("400.25"), false,
            UUID.fromString("00000000-0000-4000-8000-000000000003"),
            db.createArrayOf("varchar", new String[] {"new", "paid"}), 5L, "%1%");
      }
    });

    step("aggregates, before and after the prepare threshold", Map.of("aggregate", 7), () -> {
      for (int quantity = 1; quantity <= 7; quantity++) query(COUNT, "paid", quantity);
    });

    // The driver sends these two as untyped text with a zone offset.
    step("java.sql dates and timestamps", Map.of("aggregate", 2), () -> {
      query("SELECT count(*) FROM orders WHERE ship_on = ?", java.sql.Date.valueOf("2024-03-01"));
      query("SELECT count(*) FROM orders WHERE placed_at < ?", Timestamp.valueOf("2024-03-01 00:00:00"));
    });

    step("the SQL that Hibernate writes", Map.of("rows", 1, "aggregate", 2), () -> {
      String from = " from orders o1_0 where o1_0.status in (?,?) and lower(o1_0.email) like ? escape '\\'";
      query("select o1_0.id,o1_0.total" + from + " order by o1_0.total desc,o1_0.id offset ? rows fetch first ? rows only",
          "new", "paid", "bo%", 20, 10);
      query("select count(o1_0.id)" + from, "new", "paid", "bo%");
      query("select o1_0.channel,count(*)" + from + " group by o1_0.channel order by 1", "new", "paid", "bo%");
    });

    step("metadata before a run, and a limit on rows", Map.of("rows", 1), () -> {
      try (PreparedStatement statement = prepare(FIND, "paid", 2)) {
        answer.add(statement.getParameterMetaData().getParameterTypeName(2));
        answer.add(statement.getMetaData().getColumnTypeName(6));
        statement.setMaxRows(3);
        read(statement.executeQuery());
      }
    });

    db.setAutoCommit(false);
    step("a portal fetched in pieces, with a query between them", Map.of("rows", 1, "aggregate", 1), () -> {
      try (PreparedStatement statement = prepare(FIND, "shipped", 4)) {
        statement.setFetchSize(10);
        ResultSet rows = statement.executeQuery();
        query(COUNT, "shipped", 4);
        read(rows);
      }
      db.commit();
    });

    step("a batch of writes under a savepoint", Map.of("aggregate", 2), JdbcApp::writeAndTakeBack);

    db.setTransactionIsolation(Connection.TRANSACTION_REPEATABLE_READ);
    db.setReadOnly(true);
    step("a read-only transaction at REPEATABLE READ", Map.of("aggregate", 2), () -> {
      query(COUNT, "new", 1);
      query(COUNT, "new", 2);
      db.commit();
    });

    for (String options : List.of("autosave=always", "preferQueryMode=simple")) {
      db.close();
      db = DriverManager.getConnection(url + "&" + options);
      db.setAutoCommit(false);
      step(options, Map.of("aggregate", 2), JdbcApp::writeAndTakeBack);
    }
  }

  static void writeAndTakeBack() throws SQLException {
    Savepoint savepoint = db.setSavepoint();
    try (PreparedStatement update = db.prepareStatement("UPDATE orders SET status = 'held' WHERE id = ?")) {
      for (int id = 20; id <= 200; id += 20) {
        update.setInt(1, id);
        update.addBatch();
      }
      answer.add(Arrays.toString(update.executeBatch()));
    }
    query(COUNT, "held", 1);
    db.rollback(savepoint);
    query(COUNT, "held", 1);
    db.rollback();
  }

  static PreparedStatement prepare(String sql, Object... values) throws SQLException {
    PreparedStatement statement = db.prepareStatement(sql);
    for (int at = 0; at < values.length; at++) statement.setObject(at + 1, values[at]);
    return statement;
  }

  static void query(String sql, Object... values) throws SQLException {
    try (PreparedStatement statement = prepare(sql, values)) {
      read(statement.executeQuery());
    }
  }

  static void read(ResultSet rows) throws SQLException {
    ResultSetMetaData columns = rows.getMetaData();
    for (int at = 1; at <= columns.getColumnCount(); at++) {
      answer.add(List.of(columns.getColumnLabel(at), columns.getColumnTypeName(at), columns.getTableName(at),
          columns.getPrecision(at), columns.getScale(at)));
    }
    while (rows.next()) {
      for (int at = 1; at <= columns.getColumnCount(); at++) answer.add(rows.getObject(at));
    }
  }

  /** No name or value here holds a character that JSON would escape. */
  static void step(String name, Map<String, Integer> routes, Work work) throws Exception {
    System.in.read();
    answer.clear();
    work.run();
    StringJoiner expected = new StringJoiner(", ", "{", "}");
    routes.forEach((route, count) -> expected.add("\"" + route + "\": " + count));
    System.out.printf("{\"name\": \"%s\", \"routes\": %s, \"answer\": \"%s\"}%n", name, expected, answer);
  }
}
