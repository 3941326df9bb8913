import { ClientEventHandler, type Context, type PostData } from "restpipe";
import { z } from "zod";

// With an id, a schema is one named type in a generated client.
const Book = z.object({ title: z.string().min(1), year: z.int() }).meta({ id: "Book" });
const Search = z.object({ since: z.int().default(0), limit: z.int().min(1).max(100).default(20) });

const books: z.output<typeof Book>[] = [];

export default class extends ClientEventHandler {
  static options = {
    post_books: { summary: "Add a book", body: Book, returns: Book },
    get_books: { summary: "List the books", query: Search, returns: z.array(Book) },
  };

  post_books(_ctx: Context, [, book]: PostData<z.output<typeof Book>>) {
    books.push(book);
    return book;
  }

  get_books({ params }: Context<z.output<typeof Search>>) {
    return books.filter(({ year }) => year >= params.since).slice(0, params.limit);
  }
}
