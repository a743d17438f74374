"""A shop's database of a dozen related tables, and a week of its life."""

from testbed.postgres import Database

TABLES = """
CREATE TYPE order_status AS ENUM ('new', 'paid', 'sent');
CREATE TABLE countries (code char(2) PRIMARY KEY, name text NOT NULL);
CREATE TABLE customers (
  id serial PRIMARY KEY, email varchar(40) NOT NULL UNIQUE, name text, fax text,
  country char(2) REFERENCES countries, joined timestamp NOT NULL, settings jsonb);
CREATE TABLE addresses (
  id uuid PRIMARY KEY, customer_id int NOT NULL REFERENCES customers ON DELETE CASCADE,
  street text, zip int);
CREATE TABLE categories (id serial PRIMARY KEY, parent_id int REFERENCES categories, name text);
CREATE TABLE products (
  id serial PRIMARY KEY, category_id int REFERENCES categories, title text NOT NULL,
  price numeric(8, 2), tags text[], weight real);
CREATE TABLE warehouses (id smallint PRIMARY KEY, city text, opens time);
CREATE TABLE stock (
  warehouse_id smallint REFERENCES warehouses, product_id int REFERENCES products, count int,
  PRIMARY KEY (warehouse_id, product_id));
CREATE TABLE orders (
  id serial PRIMARY KEY, customer_id int NOT NULL REFERENCES customers,
  status order_status NOT NULL, placed_at timestamptz NOT NULL);
CREATE TABLE order_lines (
  order_id int REFERENCES orders ON DELETE CASCADE, line int, product_id int REFERENCES products,
  quantity int NOT NULL, PRIMARY KEY (order_id, line));
CREATE TABLE payments (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  order_id int REFERENCES orders ON DELETE CASCADE, amount numeric, is_refund boolean);
CREATE TABLE shipments (
  order_id int PRIMARY KEY REFERENCES orders ON DELETE CASCADE, sent date, took interval,
  label bytea);
CREATE TABLE visits (customer_id int, address inet, page text);
"""
ROWS = """
INSERT INTO countries VALUES ('NO', 'Norway'), ('JP', '日本'), ('CI', 'Côte d''Ivoire');
INSERT INTO customers (email, name, fax, country, joined, settings)
  SELECT n || '@example.com', 'Customer ' || n, '555-' || n, (ARRAY['NO', 'JP', 'CI'])[1 + n % 3],
    timestamp '2026-01-01' + n * interval '1 hour', jsonb_build_object('news', n % 2 = 0)
  FROM generate_series(1, 200) n;
INSERT INTO addresses SELECT md5(id::text)::uuid, id, 'Street ' || id, 1000 + id FROM customers;
INSERT INTO categories (parent_id, name) VALUES (NULL, 'All'), (1, 'Tools'), (1, 'Toys');
INSERT INTO products (category_id, title, price, tags, weight)
  SELECT 2 + n % 2, 'Item "' || n || '"', n * 1.25, ARRAY['size ' || n % 4, NULL], n / 10.0
  FROM generate_series(1, 50) n;
INSERT INTO warehouses VALUES (1, 'Oslo', '07:30'), (2, 'Osaka', NULL);
INSERT INTO stock SELECT w.id, p.id, w.id * p.id FROM warehouses w, products p;
INSERT INTO orders (customer_id, status, placed_at)
  SELECT 1 + n % 200, (enum_range(NULL::order_status))[1 + n % 3],
    timestamptz '2026-02-01 00:00+01' + n * interval '7.5 minutes'
  FROM generate_series(1, 500) n;
INSERT INTO order_lines SELECT id, n, 1 + id * n % 50, n FROM orders, generate_series(1, 3) n;
INSERT INTO payments (order_id, amount, is_refund)
  SELECT id, id / 8.0, id % 40 = 0 FROM orders WHERE status <> 'new';
INSERT INTO shipments SELECT id, placed_at, id * interval '17 minutes', sha256(id::text::bytea)
  FROM orders WHERE status = 'sent';
INSERT INTO visits SELECT n % 20, inet '10.0.0.1' + n % 4, '/' FROM generate_series(1, 300) n;
"""
MIGRATIONS = """
ALTER TABLE customers ADD tier text NOT NULL DEFAULT 'free', DROP fax,
  ALTER email TYPE varchar(200), ALTER joined TYPE timestamptz;
ALTER TABLE products RENAME title TO name;
ALTER TABLE products ALTER price TYPE numeric(12, 3);
ALTER TABLE addresses ALTER zip TYPE text;
ALTER TABLE orders ALTER id TYPE bigint;
ALTER TYPE order_status RENAME VALUE 'sent' TO 'shipped';
CREATE TABLE reviews (id serial PRIMARY KEY, product_id int REFERENCES products, stars smallint);
INSERT INTO reviews (product_id, stars) SELECT id, 1 + id % 5 FROM products;
UPDATE addresses SET zip = '0' || zip WHERE customer_id % 2 = 0;
UPDATE stock SET count = count - 1 WHERE product_id % 5 = 0;
DELETE FROM orders WHERE id % 10 = 0;
DELETE FROM visits WHERE customer_id = 3;
"""
MIGRATED_TABLES = 13


def create(database: Database) -> None:
    database.query(TABLES + ROWS)


def migrate(database: Database) -> None:
    """Columns are added, dropped, renamed and retyped, a table is added, and rows change."""
    database.query(MIGRATIONS)
