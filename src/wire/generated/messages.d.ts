import * as $protobuf from "protobufjs/minimal.js";
import Long = require("long");

/** Namespace join. */
export namespace join {

    /**
     * Properties of a Token.
     * @deprecated Use join.Token.$Properties instead.
     */
    interface IToken extends join.Token.$Properties {
    }

    /** Represents a Token. */
    class Token {

        /**
         * Constructs a new Token.
         * @param [properties] Properties to set
         */
        constructor(properties?: join.Token.$Properties);

        /** Unknown fields preserved while decoding when enabled */
        $unknowns?: Uint8Array[];

        /** Token name. */
        name: string;

        /** Token servers. */
        servers: string[];

        /** Token pin. */
        pin: Uint8Array;

        /** Token secret. */
        secret: Uint8Array;

        /**
         * Encodes the specified Token message. Does not implicitly {@link join.Token.verify|verify} messages.
         * @param message Token message or plain object to encode
         * @param [writer] Writer to encode to
         * @returns Writer
         */
        static encode(message: join.Token.$Properties, writer?: $protobuf.Writer): $protobuf.Writer;

        /**
         * Decodes a Token message from the specified reader or buffer.
         * @param reader Reader or buffer to decode from
         * @param [length] Message length if known beforehand
         * @returns {join.Token & join.Token.$Shape} Token
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        static decode(reader: ($protobuf.Reader|Uint8Array), length?: number): join.Token & join.Token.$Shape;
    }

    namespace Token {

        /** Properties of a Token. */
        interface $Properties {

            /** Token name */
            name?: (string|null);

            /** Token servers */
            servers?: (string[]|null);

            /** Token pin */
            pin?: (Uint8Array|null);

            /** Token secret */
            secret?: (Uint8Array|null);

            /** Unknown fields preserved while decoding when enabled */
            $unknowns?: Uint8Array[];
        }

        /** Shape of a Token. */
        type $Shape = join.Token.$Properties;
    }

    /**
     * Properties of an Offer.
     * @deprecated Use join.Offer.$Properties instead.
     */
    interface IOffer extends join.Offer.$Properties {
    }

    /** Represents an Offer. */
    class Offer {

        /**
         * Constructs a new Offer.
         * @param [properties] Properties to set
         */
        constructor(properties?: join.Offer.$Properties);

        /** Unknown fields preserved while decoding when enabled */
        $unknowns?: Uint8Array[];

        /** Offer ca. */
        ca: string;

        /** Offer rotation. */
        rotation: string;

        /**
         * Encodes the specified Offer message. Does not implicitly {@link join.Offer.verify|verify} messages.
         * @param message Offer message or plain object to encode
         * @param [writer] Writer to encode to
         * @returns Writer
         */
        static encode(message: join.Offer.$Properties, writer?: $protobuf.Writer): $protobuf.Writer;

        /**
         * Decodes an Offer message from the specified reader or buffer.
         * @param reader Reader or buffer to decode from
         * @param [length] Message length if known beforehand
         * @returns {join.Offer & join.Offer.$Shape} Offer
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        static decode(reader: ($protobuf.Reader|Uint8Array), length?: number): join.Offer & join.Offer.$Shape;
    }

    namespace Offer {

        /** Properties of an Offer. */
        interface $Properties {

            /** Offer ca */
            ca?: (string|null);

            /** Offer rotation */
            rotation?: (string|null);

            /** Unknown fields preserved while decoding when enabled */
            $unknowns?: Uint8Array[];
        }

        /** Shape of an Offer. */
        type $Shape = join.Offer.$Properties;
    }

    /**
     * Properties of a Request.
     * @deprecated Use join.Request.$Properties instead.
     */
    interface IRequest extends join.Request.$Properties {
    }

    /** Represents a Request. */
    class Request {

        /**
         * Constructs a new Request.
         * @param [properties] Properties to set
         */
        constructor(properties?: join.Request.$Properties);

        /** Unknown fields preserved while decoding when enabled */
        $unknowns?: Uint8Array[];

        /** Request secret. */
        secret: Uint8Array;

        /** Request publicKey. */
        publicKey: Uint8Array;

        /** Request name. */
        name: string;

        /** Request hostname. */
        hostname: string;

        /** Request move. */
        move: string;

        /**
         * Encodes the specified Request message. Does not implicitly {@link join.Request.verify|verify} messages.
         * @param message Request message or plain object to encode
         * @param [writer] Writer to encode to
         * @returns Writer
         */
        static encode(message: join.Request.$Properties, writer?: $protobuf.Writer): $protobuf.Writer;

        /**
         * Decodes a Request message from the specified reader or buffer.
         * @param reader Reader or buffer to decode from
         * @param [length] Message length if known beforehand
         * @returns {join.Request & join.Request.$Shape} Request
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        static decode(reader: ($protobuf.Reader|Uint8Array), length?: number): join.Request & join.Request.$Shape;
    }

    namespace Request {

        /** Properties of a Request. */
        interface $Properties {

            /** Request secret */
            secret?: (Uint8Array|null);

            /** Request publicKey */
            publicKey?: (Uint8Array|null);

            /** Request name */
            name?: (string|null);

            /** Request hostname */
            hostname?: (string|null);

            /** Request move */
            move?: (string|null);

            /** Unknown fields preserved while decoding when enabled */
            $unknowns?: Uint8Array[];
        }

        /** Shape of a Request. */
        type $Shape = join.Request.$Properties;
    }

    /**
     * Properties of a Result.
     * @deprecated Use join.Result.$Properties instead.
     */
    interface IResult extends join.Result.$Properties {
    }

    /** Represents a Result. */
    class Result {

        /**
         * Constructs a new Result.
         * @param [properties] Properties to set
         */
        constructor(properties?: join.Result.$Properties);

        /** Unknown fields preserved while decoding when enabled */
        $unknowns?: Uint8Array[];

        /** Result certificate. */
        certificate: string;

        /** Result refusal. */
        refusal: string;

        /** Result temporary. */
        temporary: boolean;

        /** Result pending. */
        pending: string;

        /** Result nameAtFault. */
        nameAtFault: boolean;

        /**
         * Encodes the specified Result message. Does not implicitly {@link join.Result.verify|verify} messages.
         * @param message Result message or plain object to encode
         * @param [writer] Writer to encode to
         * @returns Writer
         */
        static encode(message: join.Result.$Properties, writer?: $protobuf.Writer): $protobuf.Writer;

        /**
         * Decodes a Result message from the specified reader or buffer.
         * @param reader Reader or buffer to decode from
         * @param [length] Message length if known beforehand
         * @returns {join.Result & join.Result.$Shape} Result
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        static decode(reader: ($protobuf.Reader|Uint8Array), length?: number): join.Result & join.Result.$Shape;
    }

    namespace Result {

        /** Properties of a Result. */
        interface $Properties {

            /** Result certificate */
            certificate?: (string|null);

            /** Result refusal */
            refusal?: (string|null);

            /** Result temporary */
            temporary?: (boolean|null);

            /** Result pending */
            pending?: (string|null);

            /** Result nameAtFault */
            nameAtFault?: (boolean|null);

            /** Unknown fields preserved while decoding when enabled */
            $unknowns?: Uint8Array[];
        }

        /** Shape of a Result. */
        type $Shape = join.Result.$Properties;
    }
}

/** Namespace protocol1. */
export namespace protocol1 {

    /**
     * Properties of a Heartbeat.
     * @deprecated Use protocol1.Heartbeat.$Properties instead.
     */
    interface IHeartbeat extends protocol1.Heartbeat.$Properties {
    }

    /** Represents a Heartbeat. */
    class Heartbeat {

        /**
         * Constructs a new Heartbeat.
         * @param [properties] Properties to set
         */
        constructor(properties?: protocol1.Heartbeat.$Properties);

        /** Unknown fields preserved while decoding when enabled */
        $unknowns?: Uint8Array[];

        /** Heartbeat version. */
        version: number;

        /**
         * Encodes the specified Heartbeat message. Does not implicitly {@link protocol1.Heartbeat.verify|verify} messages.
         * @param message Heartbeat message or plain object to encode
         * @param [writer] Writer to encode to
         * @returns Writer
         */
        static encode(message: protocol1.Heartbeat.$Properties, writer?: $protobuf.Writer): $protobuf.Writer;

        /**
         * Decodes a Heartbeat message from the specified reader or buffer.
         * @param reader Reader or buffer to decode from
         * @param [length] Message length if known beforehand
         * @returns {protocol1.Heartbeat & protocol1.Heartbeat.$Shape} Heartbeat
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        static decode(reader: ($protobuf.Reader|Uint8Array), length?: number): protocol1.Heartbeat & protocol1.Heartbeat.$Shape;
    }

    namespace Heartbeat {

        /** Properties of a Heartbeat. */
        interface $Properties {

            /** Heartbeat version */
            version: number;

            /** Unknown fields preserved while decoding when enabled */
            $unknowns?: Uint8Array[];
        }

        /** Shape of a Heartbeat. */
        type $Shape = protocol1.Heartbeat.$Properties;
    }

    /**
     * Properties of an Event.
     * @deprecated Use protocol1.Event.$Properties instead.
     */
    interface IEvent extends protocol1.Event.$Properties {
    }

    /** Represents an Event. */
    class Event {

        /**
         * Constructs a new Event.
         * @param [properties] Properties to set
         */
        constructor(properties?: protocol1.Event.$Properties);

        /** Unknown fields preserved while decoding when enabled */
        $unknowns?: Uint8Array[];

        /** Event version. */
        version: number;

        /** Event verb. */
        verb: string;

        /** Event noun. */
        noun: string;

        /** Event mimetype. */
        mimetype: string;

        /** Event data. */
        data: Uint8Array;

        /**
         * Encodes the specified Event message. Does not implicitly {@link protocol1.Event.verify|verify} messages.
         * @param message Event message or plain object to encode
         * @param [writer] Writer to encode to
         * @returns Writer
         */
        static encode(message: protocol1.Event.$Properties, writer?: $protobuf.Writer): $protobuf.Writer;

        /**
         * Decodes an Event message from the specified reader or buffer.
         * @param reader Reader or buffer to decode from
         * @param [length] Message length if known beforehand
         * @returns {protocol1.Event & protocol1.Event.$Shape} Event
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        static decode(reader: ($protobuf.Reader|Uint8Array), length?: number): protocol1.Event & protocol1.Event.$Shape;
    }

    namespace Event {

        /** Properties of an Event. */
        interface $Properties {

            /** Event version */
            version: number;

            /** Event verb */
            verb: string;

            /** Event noun */
            noun: string;

            /** Event mimetype */
            mimetype?: (string|null);

            /** Event data */
            data?: (Uint8Array|null);

            /** Unknown fields preserved while decoding when enabled */
            $unknowns?: Uint8Array[];
        }

        /** Shape of an Event. */
        type $Shape = protocol1.Event.$Properties;
    }

    /**
     * Properties of an EventReply.
     * @deprecated Use protocol1.EventReply.$Properties instead.
     */
    interface IEventReply extends protocol1.EventReply.$Properties {
    }

    /** Represents an EventReply. */
    class EventReply {

        /**
         * Constructs a new EventReply.
         * @param [properties] Properties to set
         */
        constructor(properties?: protocol1.EventReply.$Properties);

        /** Unknown fields preserved while decoding when enabled */
        $unknowns?: Uint8Array[];

        /** EventReply version. */
        version: number;

        /** EventReply mimetype. */
        mimetype: string;

        /** EventReply code. */
        code: number;

        /** EventReply data. */
        data: Uint8Array;

        /**
         * Encodes the specified EventReply message. Does not implicitly {@link protocol1.EventReply.verify|verify} messages.
         * @param message EventReply message or plain object to encode
         * @param [writer] Writer to encode to
         * @returns Writer
         */
        static encode(message: protocol1.EventReply.$Properties, writer?: $protobuf.Writer): $protobuf.Writer;

        /**
         * Decodes an EventReply message from the specified reader or buffer.
         * @param reader Reader or buffer to decode from
         * @param [length] Message length if known beforehand
         * @returns {protocol1.EventReply & protocol1.EventReply.$Shape} EventReply
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        static decode(reader: ($protobuf.Reader|Uint8Array), length?: number): protocol1.EventReply & protocol1.EventReply.$Shape;
    }

    namespace EventReply {

        /** Properties of an EventReply. */
        interface $Properties {

            /** EventReply version */
            version: number;

            /** EventReply mimetype */
            mimetype?: (string|null);

            /** EventReply code */
            code: number;

            /** EventReply data */
            data: Uint8Array;

            /** Unknown fields preserved while decoding when enabled */
            $unknowns?: Uint8Array[];
        }

        /** Shape of an EventReply. */
        type $Shape = protocol1.EventReply.$Properties;
    }
}

/** Namespace protocol2. */
export namespace protocol2 {

    /**
     * Properties of a Hello.
     * @deprecated Use protocol2.Hello.$Properties instead.
     */
    interface IHello extends protocol2.Hello.$Properties {
    }

    /** Represents a Hello. */
    class Hello {

        /**
         * Constructs a new Hello.
         * @param [properties] Properties to set
         */
        constructor(properties?: protocol2.Hello.$Properties);

        /** Unknown fields preserved while decoding when enabled */
        $unknowns?: Uint8Array[];

        /** Hello version. */
        version: string;

        /** Hello probe. */
        probe: boolean;

        /** Hello level. */
        level: number;

        /** Hello offers. */
        offers: string;

        /** Hello installed. */
        installed: string;

        /** Hello heartbeatMs. */
        heartbeatMs: number;

        /**
         * Encodes the specified Hello message. Does not implicitly {@link protocol2.Hello.verify|verify} messages.
         * @param message Hello message or plain object to encode
         * @param [writer] Writer to encode to
         * @returns Writer
         */
        static encode(message: protocol2.Hello.$Properties, writer?: $protobuf.Writer): $protobuf.Writer;

        /**
         * Decodes a Hello message from the specified reader or buffer.
         * @param reader Reader or buffer to decode from
         * @param [length] Message length if known beforehand
         * @returns {protocol2.Hello & protocol2.Hello.$Shape} Hello
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        static decode(reader: ($protobuf.Reader|Uint8Array), length?: number): protocol2.Hello & protocol2.Hello.$Shape;
    }

    namespace Hello {

        /** Properties of a Hello. */
        interface $Properties {

            /** Hello version */
            version?: (string|null);

            /** Hello probe */
            probe?: (boolean|null);

            /** Hello level */
            level?: (number|null);

            /** Hello offers */
            offers?: (string|null);

            /** Hello installed */
            installed?: (string|null);

            /** Hello heartbeatMs */
            heartbeatMs?: (number|null);

            /** Unknown fields preserved while decoding when enabled */
            $unknowns?: Uint8Array[];
        }

        /** Shape of a Hello. */
        type $Shape = protocol2.Hello.$Properties;
    }

    /**
     * Properties of an Event.
     * @deprecated Use protocol2.Event.$Properties instead.
     */
    interface IEvent extends protocol2.Event.$Properties {
    }

    /** Represents an Event. */
    class Event {

        /**
         * Constructs a new Event.
         * @param [properties] Properties to set
         */
        constructor(properties?: protocol2.Event.$Properties);

        /** Unknown fields preserved while decoding when enabled */
        $unknowns?: Uint8Array[];

        /** Event id. */
        id: string;

        /** Event verb. */
        verb: string;

        /** Event path. */
        path: string;

        /** Event query. */
        query: string;

        /** Event contentType. */
        contentType: string;

        /** Event headers. */
        headers: string;

        /** Event timeoutMs. */
        timeoutMs: number;

        /** Event firm. */
        firm: boolean;

        /** Event length. */
        length?: (number|null);

        /** Event target. */
        target: string;

        /** Event origin. */
        origin?: (protocol2.Origin.$Properties|null);

        /** Event permitted. */
        permitted: string[];

        /** Event recordSeconds. */
        recordSeconds: number;

        /** Event control. */
        control: boolean;

        /** Event body. */
        body: Uint8Array;

        /** Event hops. */
        hops: number;

        /** Event ordered. */
        ordered: boolean;

        /** Event calledAs. */
        calledAs: string;

        /** Event site. */
        site: boolean;

        /** Event upgrade. */
        upgrade: string;

        /** Event batch. */
        batch?: (number|null);

        /** Event maxFailures. */
        maxFailures?: (number|null);

        /** Event token. */
        token?: (protocol2.Token.$Properties|null);

        /** Event replayOnly. */
        replayOnly: boolean;

        /** Event after. */
        after: string;

        /**
         * Encodes the specified Event message. Does not implicitly {@link protocol2.Event.verify|verify} messages.
         * @param message Event message or plain object to encode
         * @param [writer] Writer to encode to
         * @returns Writer
         */
        static encode(message: protocol2.Event.$Properties, writer?: $protobuf.Writer): $protobuf.Writer;

        /**
         * Decodes an Event message from the specified reader or buffer.
         * @param reader Reader or buffer to decode from
         * @param [length] Message length if known beforehand
         * @returns {protocol2.Event & protocol2.Event.$Shape} Event
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        static decode(reader: ($protobuf.Reader|Uint8Array), length?: number): protocol2.Event & protocol2.Event.$Shape;
    }

    namespace Event {

        /** Properties of an Event. */
        interface $Properties {

            /** Event id */
            id?: (string|null);

            /** Event verb */
            verb?: (string|null);

            /** Event path */
            path?: (string|null);

            /** Event query */
            query?: (string|null);

            /** Event contentType */
            contentType?: (string|null);

            /** Event headers */
            headers?: (string|null);

            /** Event timeoutMs */
            timeoutMs?: (number|null);

            /** Event firm */
            firm?: (boolean|null);

            /** Event length */
            length?: (number|null);

            /** Event target */
            target?: (string|null);

            /** Event origin */
            origin?: (protocol2.Origin.$Properties|null);

            /** Event permitted */
            permitted?: (string[]|null);

            /** Event recordSeconds */
            recordSeconds?: (number|null);

            /** Event control */
            control?: (boolean|null);

            /** Event body */
            body?: (Uint8Array|null);

            /** Event hops */
            hops?: (number|null);

            /** Event ordered */
            ordered?: (boolean|null);

            /** Event calledAs */
            calledAs?: (string|null);

            /** Event site */
            site?: (boolean|null);

            /** Event upgrade */
            upgrade?: (string|null);

            /** Event batch */
            batch?: (number|null);

            /** Event maxFailures */
            maxFailures?: (number|null);

            /** Event token */
            token?: (protocol2.Token.$Properties|null);

            /** Event replayOnly */
            replayOnly?: (boolean|null);

            /** Event after */
            after?: (string|null);

            /** Unknown fields preserved while decoding when enabled */
            $unknowns?: Uint8Array[];
        }

        /** Shape of an Event. */
        type $Shape = protocol2.Event.$Properties;
    }

    /**
     * Properties of a Token.
     * @deprecated Use protocol2.Token.$Properties instead.
     */
    interface IToken extends protocol2.Token.$Properties {
    }

    /** Represents a Token. */
    class Token {

        /**
         * Constructs a new Token.
         * @param [properties] Properties to set
         */
        constructor(properties?: protocol2.Token.$Properties);

        /** Unknown fields preserved while decoding when enabled */
        $unknowns?: Uint8Array[];

        /** Token name. */
        name: string;

        /** Token id. */
        id: string;

        /**
         * Encodes the specified Token message. Does not implicitly {@link protocol2.Token.verify|verify} messages.
         * @param message Token message or plain object to encode
         * @param [writer] Writer to encode to
         * @returns Writer
         */
        static encode(message: protocol2.Token.$Properties, writer?: $protobuf.Writer): $protobuf.Writer;

        /**
         * Decodes a Token message from the specified reader or buffer.
         * @param reader Reader or buffer to decode from
         * @param [length] Message length if known beforehand
         * @returns {protocol2.Token & protocol2.Token.$Shape} Token
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        static decode(reader: ($protobuf.Reader|Uint8Array), length?: number): protocol2.Token & protocol2.Token.$Shape;
    }

    namespace Token {

        /** Properties of a Token. */
        interface $Properties {

            /** Token name */
            name?: (string|null);

            /** Token id */
            id?: (string|null);

            /** Unknown fields preserved while decoding when enabled */
            $unknowns?: Uint8Array[];
        }

        /** Shape of a Token. */
        type $Shape = protocol2.Token.$Properties;
    }

    /**
     * Properties of an Origin.
     * @deprecated Use protocol2.Origin.$Properties instead.
     */
    interface IOrigin extends protocol2.Origin.$Properties {
    }

    /** Represents an Origin. */
    class Origin {

        /**
         * Constructs a new Origin.
         * @param [properties] Properties to set
         */
        constructor(properties?: protocol2.Origin.$Properties);

        /** Unknown fields preserved while decoding when enabled */
        $unknowns?: Uint8Array[];

        /** Origin name. */
        name: string;

        /** Origin address. */
        address: string;

        /**
         * Encodes the specified Origin message. Does not implicitly {@link protocol2.Origin.verify|verify} messages.
         * @param message Origin message or plain object to encode
         * @param [writer] Writer to encode to
         * @returns Writer
         */
        static encode(message: protocol2.Origin.$Properties, writer?: $protobuf.Writer): $protobuf.Writer;

        /**
         * Decodes an Origin message from the specified reader or buffer.
         * @param reader Reader or buffer to decode from
         * @param [length] Message length if known beforehand
         * @returns {protocol2.Origin & protocol2.Origin.$Shape} Origin
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        static decode(reader: ($protobuf.Reader|Uint8Array), length?: number): protocol2.Origin & protocol2.Origin.$Shape;
    }

    namespace Origin {

        /** Properties of an Origin. */
        interface $Properties {

            /** Origin name */
            name?: (string|null);

            /** Origin address */
            address?: (string|null);

            /** Unknown fields preserved while decoding when enabled */
            $unknowns?: Uint8Array[];
        }

        /** Shape of an Origin. */
        type $Shape = protocol2.Origin.$Properties;
    }

    /**
     * Properties of a Reply.
     * @deprecated Use protocol2.Reply.$Properties instead.
     */
    interface IReply extends protocol2.Reply.$Properties {
    }

    /** Represents a Reply. */
    class Reply {

        /**
         * Constructs a new Reply.
         * @param [properties] Properties to set
         */
        constructor(properties?: protocol2.Reply.$Properties);

        /** Unknown fields preserved while decoding when enabled */
        $unknowns?: Uint8Array[];

        /** Reply status. */
        status: number;

        /** Reply code. */
        code: number;

        /** Reply contentType. */
        contentType: string;

        /** Reply headers. */
        headers: string;

        /** Reply length. */
        length?: (number|null);

        /** Reply notSent. */
        notSent: boolean;

        /** Reply recorded. */
        recorded: boolean;

        /** Reply upgrade. */
        upgrade: string;

        /** Reply client. */
        client: string;

        /** Reply body. */
        body: Uint8Array;

        /**
         * Encodes the specified Reply message. Does not implicitly {@link protocol2.Reply.verify|verify} messages.
         * @param message Reply message or plain object to encode
         * @param [writer] Writer to encode to
         * @returns Writer
         */
        static encode(message: protocol2.Reply.$Properties, writer?: $protobuf.Writer): $protobuf.Writer;

        /**
         * Decodes a Reply message from the specified reader or buffer.
         * @param reader Reader or buffer to decode from
         * @param [length] Message length if known beforehand
         * @returns {protocol2.Reply & protocol2.Reply.$Shape} Reply
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        static decode(reader: ($protobuf.Reader|Uint8Array), length?: number): protocol2.Reply & protocol2.Reply.$Shape;
    }

    namespace Reply {

        /** Properties of a Reply. */
        interface $Properties {

            /** Reply status */
            status?: (number|null);

            /** Reply code */
            code?: (number|null);

            /** Reply contentType */
            contentType?: (string|null);

            /** Reply headers */
            headers?: (string|null);

            /** Reply length */
            length?: (number|null);

            /** Reply notSent */
            notSent?: (boolean|null);

            /** Reply recorded */
            recorded?: (boolean|null);

            /** Reply upgrade */
            upgrade?: (string|null);

            /** Reply client */
            client?: (string|null);

            /** Reply body */
            body?: (Uint8Array|null);

            /** Unknown fields preserved while decoding when enabled */
            $unknowns?: Uint8Array[];
        }

        /** Shape of a Reply. */
        type $Shape = protocol2.Reply.$Properties;
    }

    /**
     * Properties of a Credit.
     * @deprecated Use protocol2.Credit.$Properties instead.
     */
    interface ICredit extends protocol2.Credit.$Properties {
    }

    /** Represents a Credit. */
    class Credit {

        /**
         * Constructs a new Credit.
         * @param [properties] Properties to set
         */
        constructor(properties?: protocol2.Credit.$Properties);

        /** Unknown fields preserved while decoding when enabled */
        $unknowns?: Uint8Array[];

        /** Credit bytes. */
        bytes: number;

        /**
         * Encodes the specified Credit message. Does not implicitly {@link protocol2.Credit.verify|verify} messages.
         * @param message Credit message or plain object to encode
         * @param [writer] Writer to encode to
         * @returns Writer
         */
        static encode(message: protocol2.Credit.$Properties, writer?: $protobuf.Writer): $protobuf.Writer;

        /**
         * Decodes a Credit message from the specified reader or buffer.
         * @param reader Reader or buffer to decode from
         * @param [length] Message length if known beforehand
         * @returns {protocol2.Credit & protocol2.Credit.$Shape} Credit
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        static decode(reader: ($protobuf.Reader|Uint8Array), length?: number): protocol2.Credit & protocol2.Credit.$Shape;
    }

    namespace Credit {

        /** Properties of a Credit. */
        interface $Properties {

            /** Credit bytes */
            bytes?: (number|null);

            /** Unknown fields preserved while decoding when enabled */
            $unknowns?: Uint8Array[];
        }

        /** Shape of a Credit. */
        type $Shape = protocol2.Credit.$Properties;
    }

    /**
     * Properties of a Cancel.
     * @deprecated Use protocol2.Cancel.$Properties instead.
     */
    interface ICancel extends protocol2.Cancel.$Properties {
    }

    /** Represents a Cancel. */
    class Cancel {

        /**
         * Constructs a new Cancel.
         * @param [properties] Properties to set
         */
        constructor(properties?: protocol2.Cancel.$Properties);

        /** Unknown fields preserved while decoding when enabled */
        $unknowns?: Uint8Array[];

        /** Cancel reason. */
        reason: string;

        /**
         * Encodes the specified Cancel message. Does not implicitly {@link protocol2.Cancel.verify|verify} messages.
         * @param message Cancel message or plain object to encode
         * @param [writer] Writer to encode to
         * @returns Writer
         */
        static encode(message: protocol2.Cancel.$Properties, writer?: $protobuf.Writer): $protobuf.Writer;

        /**
         * Decodes a Cancel message from the specified reader or buffer.
         * @param reader Reader or buffer to decode from
         * @param [length] Message length if known beforehand
         * @returns {protocol2.Cancel & protocol2.Cancel.$Shape} Cancel
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        static decode(reader: ($protobuf.Reader|Uint8Array), length?: number): protocol2.Cancel & protocol2.Cancel.$Shape;
    }

    namespace Cancel {

        /** Properties of a Cancel. */
        interface $Properties {

            /** Cancel reason */
            reason?: (string|null);

            /** Unknown fields preserved while decoding when enabled */
            $unknowns?: Uint8Array[];
        }

        /** Shape of a Cancel. */
        type $Shape = protocol2.Cancel.$Properties;
    }

    /**
     * Properties of an Extend.
     * @deprecated Use protocol2.Extend.$Properties instead.
     */
    interface IExtend extends protocol2.Extend.$Properties {
    }

    /** Represents an Extend. */
    class Extend {

        /**
         * Constructs a new Extend.
         * @param [properties] Properties to set
         */
        constructor(properties?: protocol2.Extend.$Properties);

        /** Unknown fields preserved while decoding when enabled */
        $unknowns?: Uint8Array[];

        /** Extend timeoutMs. */
        timeoutMs: number;

        /**
         * Encodes the specified Extend message. Does not implicitly {@link protocol2.Extend.verify|verify} messages.
         * @param message Extend message or plain object to encode
         * @param [writer] Writer to encode to
         * @returns Writer
         */
        static encode(message: protocol2.Extend.$Properties, writer?: $protobuf.Writer): $protobuf.Writer;

        /**
         * Decodes an Extend message from the specified reader or buffer.
         * @param reader Reader or buffer to decode from
         * @param [length] Message length if known beforehand
         * @returns {protocol2.Extend & protocol2.Extend.$Shape} Extend
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        static decode(reader: ($protobuf.Reader|Uint8Array), length?: number): protocol2.Extend & protocol2.Extend.$Shape;
    }

    namespace Extend {

        /** Properties of an Extend. */
        interface $Properties {

            /** Extend timeoutMs */
            timeoutMs?: (number|null);

            /** Unknown fields preserved while decoding when enabled */
            $unknowns?: Uint8Array[];
        }

        /** Shape of an Extend. */
        type $Shape = protocol2.Extend.$Properties;
    }

    /**
     * Properties of a GoAway.
     * @deprecated Use protocol2.GoAway.$Properties instead.
     */
    interface IGoAway extends protocol2.GoAway.$Properties {
    }

    /** Represents a GoAway. */
    class GoAway {

        /**
         * Constructs a new GoAway.
         * @param [properties] Properties to set
         */
        constructor(properties?: protocol2.GoAway.$Properties);

        /** Unknown fields preserved while decoding when enabled */
        $unknowns?: Uint8Array[];

        /** GoAway code. */
        code: string;

        /** GoAway reason. */
        reason: string;

        /**
         * Encodes the specified GoAway message. Does not implicitly {@link protocol2.GoAway.verify|verify} messages.
         * @param message GoAway message or plain object to encode
         * @param [writer] Writer to encode to
         * @returns Writer
         */
        static encode(message: protocol2.GoAway.$Properties, writer?: $protobuf.Writer): $protobuf.Writer;

        /**
         * Decodes a GoAway message from the specified reader or buffer.
         * @param reader Reader or buffer to decode from
         * @param [length] Message length if known beforehand
         * @returns {protocol2.GoAway & protocol2.GoAway.$Shape} GoAway
         * @throws {Error} If the payload is not a reader or valid buffer
         * @throws {$protobuf.util.ProtocolError} If required fields are missing
         */
        static decode(reader: ($protobuf.Reader|Uint8Array), length?: number): protocol2.GoAway & protocol2.GoAway.$Shape;
    }

    namespace GoAway {

        /** Properties of a GoAway. */
        interface $Properties {

            /** GoAway code */
            code?: (string|null);

            /** GoAway reason */
            reason?: (string|null);

            /** Unknown fields preserved while decoding when enabled */
            $unknowns?: Uint8Array[];
        }

        /** Shape of a GoAway. */
        type $Shape = protocol2.GoAway.$Properties;
    }
}
